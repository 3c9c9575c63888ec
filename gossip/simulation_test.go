package gossip

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/elcache/elcache/wire"
)

const (
	tickSeconds = 0.2
	loss        = 0.1
)

type outcome struct {
	converge      float64 // seconds until all know all, when all start at once
	join          float64 // until all know one more, and it knows all
	detect        float64 // until all hold a killed node as failed
	falseFailures int     // verdicts on running nodes, counted on every node
	bytes         float64 // sent per node and second while nothing changes
}

// simulate starts a cluster from one seed, leaves it alone for the given
// number of ticks, then adds a node and kills another.
func simulate(t testing.TB, seed uint64, members, quietTicks int) (o outcome) {
	rng := rand.New(rand.NewPCG(seed, 0))
	n := newNetwork(t, 0)
	start := func(id wire.NodeID) {
		c := config(id)
		c.Rand = rng
		// Numbers are varints, so they get the sizes of a node in real use.
		c.Self.Incarnation, c.Self.Heartbeat = 1_800_000_000_000, 1_000_000
		c.Self.Usage = wire.Usage{MemoryUsed: 1 << 30, MemorySize: 1 << 30, DiskUsed: 10 << 30, DiskSize: 10 << 30}
		n.start(c)
	}
	var killed wire.NodeID
	n.lost = func(_, _ wire.NodeID) bool { return rng.Float64() < loss }
	n.onEvent = func(e Event) {
		if !e.Member.State.Live() && e.Member.ID != killed {
			o.falseFailures++
		}
	}
	wrong := func(m *Machine) bool {
		alive := 1
		for i := range m.peers {
			if m.peers[i].State.Live() {
				alive++
			}
		}
		return alive != len(n.machines)
	}
	untilAgreed := func() float64 {
		ticks := 0
		for ; slices.ContainsFunc(n.machines, wrong); ticks++ {
			if ticks == 100 {
				t.Fatalf("seed %d: %d members do not agree", seed, members)
			}
			n.run(1)
		}
		return float64(ticks) * tickSeconds
	}

	for id := range wire.NodeID(members) {
		start(id + 1)
	}
	o.converge = untilAgreed()

	var payload []byte
	n.onPush = func(v *wire.Cluster, copies int) {
		payload = v.Append(payload[:0])
		o.bytes += float64(copies*(wire.HeaderSize+len(payload))) / float64(members*quietTicks) / tickSeconds
	}
	n.run(quietTicks)
	n.onPush = nil

	start(wire.NodeID(members + 1))
	o.join = untilAgreed()

	killed = wire.NodeID(2 + rng.IntN(members-1))
	n.kill(killed)
	o.detect = untilAgreed()
	return o
}

func TestSimulation(t *testing.T) {
	for members, seeds := range map[int]uint64{3: 20, 10: 10, 100: 1} {
		for seed := range seeds {
			o := simulate(t, seed, members, 100)
			if o.falseFailures != 0 || o.converge > 3 || o.join > 2 || o.detect < 2.5 || o.detect > 4.1 {
				t.Errorf("seed %d, %d members: %+v", seed, members, o)
			}
		}
	}
}

// BenchmarkSimulation reports the worst of b.N runs, each with a quiet minute.
func BenchmarkSimulation(b *testing.B) {
	for _, members := range []int{10, 100, 1000} {
		b.Run(fmt.Sprint(members), func(b *testing.B) {
			var worst outcome
			for seed := uint64(0); b.Loop(); seed++ {
				o := simulate(b, seed, members, 60/tickSeconds)
				worst = outcome{
					max(worst.converge, o.converge), max(worst.join, o.join), max(worst.detect, o.detect),
					worst.falseFailures + o.falseFailures, max(worst.bytes, o.bytes),
				}
			}
			b.ReportMetric(worst.converge, "s-to-converge")
			b.ReportMetric(worst.join, "s-to-join")
			b.ReportMetric(worst.detect, "s-to-detect")
			b.ReportMetric(float64(worst.falseFailures), "false-failures")
			b.ReportMetric(worst.bytes, "B/node/s")
		})
	}
}
