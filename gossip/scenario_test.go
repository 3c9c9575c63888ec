package gossip

import (
	"testing"

	"github.com/elcache/elcache/wire"
)

const (
	spreadTicks = 5
	timeout     = failureTicks + spreadTicks
)

func threeNodes(t *testing.T) *network {
	n := newNetwork(t, 3)
	n.run(spreadTicks)
	n.expect("1:active@1 2:active@1 3:active@1")
	return n
}

func TestJoinAndDrain(t *testing.T) {
	n := threeNodes(t)
	c := config(4)
	c.Self.State = wire.StateJoining
	m := n.start(c)
	n.run(spreadTicks)
	n.expect("1:active@1 2:active@1 3:active@1 4:joining@1")
	for _, s := range []wire.State{wire.StateActive, wire.StateLeaving, wire.StateLeft} {
		m.SetState(s)
		n.run(spreadTicks)
		n.expect("1:active@1 2:active@1 3:active@1 4:" + s.String() + "@1")
	}
}

func TestSeedStartsLate(t *testing.T) {
	n := newNetwork(t, 3)
	n.kill(1)
	n.run(2 * forgetTicks)
	n.expect("2:active@1", 2)
	n.start(config(1))
	n.run(spreadTicks)
	n.expect("1:active@1 2:active@1 3:active@1")
}

func TestCleanStopIsNotRefuted(t *testing.T) {
	n := threeNodes(t)
	n.run(2 * forgetTicks) // its heartbeat must not be taken for the age of a verdict
	n.node(3).SetState(wire.StateFailed)
	n.run(1)
	n.expect("1:active@1 2:active@1 3:failed@1")
	n.run(timeout)
	n.expect("1:active@1 2:active@1 3:failed@1")
}

func TestPartitionHeals(t *testing.T) {
	n := newNetwork(t, 4)
	n.run(spreadTicks)
	for _, m := range n.machines {
		m.SetSeeds(nil)
	}
	n.lost = func(from, to wire.NodeID) bool { return (from <= 2) != (to <= 2) }
	n.run(timeout)
	n.expect("1:active@1 2:active@1 3:failed@1 4:failed@1", 1, 2)
	n.expect("1:failed@1 2:failed@1 3:active@1 4:active@1", 3, 4)
	n.lost = nil
	n.run(spreadTicks)
	n.expect("1:joining@2 2:joining@2 3:joining@2 4:joining@2")
}

// Whoever is declared failed rejoins once, and no more.
func TestOneWayPartition(t *testing.T) {
	for name, c := range map[string]struct {
		lost                  func(from, to wire.NodeID) bool
		others, third, healed string
	}{
		"node 3 is not heard": {
			lost:   func(from, _ wire.NodeID) bool { return from == 3 },
			others: "1:active@1 2:active@1 3:failed@1",
			third:  "1:active@1 2:active@1 3:joining@2",
			healed: "1:active@1 2:active@1 3:joining@2",
		},
		"node 3 hears nothing": {
			lost:   func(_, to wire.NodeID) bool { return to == 3 },
			others: "1:joining@2 2:joining@2 3:active@1",
			third:  "1:failed@1 2:failed@1 3:active@1",
			healed: "1:joining@2 2:joining@2 3:active@1",
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := threeNodes(t)
			n.lost = c.lost
			n.run(5 * timeout)
			n.expect(c.others, 1, 2)
			n.expect(c.third, 3)
			n.lost = nil
			n.run(spreadTicks)
			n.expect(c.healed)
		})
	}
}

func TestOneBrokenLinkFailsNobody(t *testing.T) {
	n := threeNodes(t)
	n.lost = func(from, to wire.NodeID) bool { return from+to == 5 }
	n.run(5 * timeout)
	n.expect("1:active@1 2:active@1 3:active@1")
}

func TestReplacement(t *testing.T) {
	for _, pause := range []int{0, timeout} {
		n := threeNodes(t)
		n.kill(3)
		n.run(pause)
		c := config(4)
		c.Self.Address = address(3)
		n.start(c)
		n.run(spreadTicks)
		n.expect("1:active@1 2:active@1 3:left@1 4:active@1")
	}
}

func TestTwoNodesAtOneAddressStopContesting(t *testing.T) {
	n := threeNodes(t)
	c := config(4)
	c.Self.Address = address(3)
	n.start(c)
	n.run(5 * timeout)
	n.onEvent = func(e Event) { t.Fatalf("still changing: %s", describe(e.Member)) }
	n.run(2 * forgetTicks)
	n.expect("1:active@1 2:active@1 3:joining@4 4:joining@4")
}

func TestRestart(t *testing.T) {
	for _, c := range []struct {
		name        string
		pause       int
		incarnation uint64
		address     string
		want        string
	}{
		{"at once", 0, 8, address(3), "3:active@8"},
		{"after failing", timeout, 8, address(3), "3:active@8"},
		{"at the same incarnation", 0, 7, address(3), "3:joining@8"},
		{"at a lower incarnation", 0, 2, address(3), "3:joining@8"},
		{"lower and elsewhere", timeout, 2, address(9), "3:joining@8"},
	} {
		t.Run(c.name, func(t *testing.T) {
			n, cfg := newNetwork(t, 2), config(3)
			cfg.Self.Incarnation = 7
			n.start(cfg)
			n.run(timeout)
			cfg.Remembered = n.node(3).View().Members
			n.kill(3)
			n.run(c.pause)

			cfg.Self.Incarnation, cfg.Self.Address = c.incarnation, c.address
			n.start(cfg).SetSeeds(nil)
			n.expect("1:failed@0 2:failed@0 "+describe(cfg.Self), 3)
			n.run(spreadTicks)
			n.expect("1:active@1 2:active@1 " + c.want)
		})
	}
}

func TestEachNodeForgetsOnce(t *testing.T) {
	n := newNetwork(t, 10)
	n.run(timeout)
	n.kill(10)
	n.run(forgetTicks)
	forgotten := 0
	n.onEvent = func(e Event) {
		forgotten++
		if e.Kind != EventForgotten || e.Member.ID != 10 {
			t.Fatalf("event %d for %s", e.Kind, describe(e.Member))
		}
	}
	n.run(3 * forgetTicks)
	if forgotten != 9 {
		t.Errorf("forgotten %d times by 9 nodes", forgotten)
	}
}

func TestNewcomersAndRestartsDoNotKeepTheDead(t *testing.T) {
	n := threeNodes(t)
	n.kill(3)
	for id := wire.NodeID(4); id < 10; id++ {
		n.run(forgetTicks / 4)
		n.start(config(id))
		c := config(2)
		c.Self.Incarnation, c.Remembered = uint64(id), n.node(2).View().Members
		n.kill(2)
		n.start(c)
	}
	n.run(timeout)
	n.expect("1:active@1 2:active@9 4:active@1 5:active@1 6:active@1 7:active@1 8:active@1 9:active@1")
}
