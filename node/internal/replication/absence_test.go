package replication

import (
	"slices"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestWhoseHintsAReturningNodeNeeds(t *testing.T) {
	const (
		stayedUp wire.NodeID = 1 + iota
		restarted
		failedMeanwhile
		longDead
		ranAgain
		cameAndWent
	)
	m := new(Machine)
	m.absence = &absence{roster: map[wire.NodeID]lastSeen{
		stayedUp: {5, true}, restarted: {5, true}, failedMeanwhile: {5, true}, longDead: {5, false}, ranAgain: {5, false},
	}}
	m.absence.restart(1)
	m.known = map[wire.NodeID]wire.Member{}
	for id, incarnation := range map[wire.NodeID]uint64{failedMeanwhile: 5, longDead: 5, ranAgain: 6, cameAndWent: 5} {
		m.known[id] = wire.Member{ID: id, Incarnation: incarnation, State: wire.StateFailed}
	}
	m.absence.recordHeard(&Peer{Member: wire.Member{ID: stayedUp, Incarnation: 5, State: wire.StateActive}}, false)
	m.absence.recordHeard(&Peer{Member: wire.Member{ID: restarted, Incarnation: 6, State: wire.StateActive}}, false)

	unheard, goneBefore := m.unheard()
	if !slices.Equal(unheard, []wire.NodeID{failedMeanwhile, ranAgain, cameAndWent}) || !slices.Equal(goneBefore, []wire.NodeID{longDead}) {
		t.Errorf("%v are unheard, and %v were gone before", unheard, goneBefore)
	}
	if !slices.Equal(m.absence.witnesses, []wire.NodeID{stayedUp}) {
		t.Errorf("the witnesses are %v", m.absence.witnesses)
	}
}
