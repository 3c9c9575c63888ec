package cluster

import (
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

func circleWith(ids ...wire.NodeID) *circle { return &circle{ring.New(ids, 8), ids} }

// notesUpTo returns notes of version 10 for the hashes below count.
func notesUpTo(count uint64) (n peer.Notes) {
	for hash := range count {
		n.List = append(n.List, peer.Note{Hash: hash, Version: 10})
	}
	return n
}

func TestLedgerOutdatesOlderVersions(t *testing.T) {
	l := newLedger(10)
	l.record(1, 20)
	l.read(notesUpTo(2))
	for _, c := range []struct {
		hash, version uint64
		want          bool
	}{{0, 9, true}, {0, 10, false}, {1, 10, true}, {1, 20, false}, {2, 1, false}} {
		if l.outdates(c.hash, c.version) != c.want {
			t.Errorf("%+v does not hold", c)
		}
	}
}

func TestLedgerVouchesOnlyIfItMissedNothing(t *testing.T) {
	for name, spoil := range map[string]func(*ledger){
		"lost notes":          func(l *ledger) { l.read(peer.Notes{Lost: true}) },
		"too many notes":      func(l *ledger) { l.read(notesUpTo(16)) },
		"too many of its own": func(l *ledger) { l.begin(notesUpTo(6)) },
		"too many writes":     func(l *ledger) { l.read(notesUpTo(10)); l.record(99, 1) },
		"a member gone":       (*ledger).doubt,
		"a newer write":       func(l *ledger) { l.record(0, 11) },
		"a time as no owner":  func(l *ledger) { l.ringChanged(circleWith(2, 3)) },
	} {
		l := newLedger(10)
		l.ringChanged(circleWith(1, 2))
		if !l.read(notesUpTo(1)) || !l.vouches(1, 2, 0, 10) || l.vouches(1, 2, 0, 9) || l.vouches(1, 2, 5, 10) {
			t.Fatal("it must vouch for the noted version, and for no other")
		}
		if spoil(l); l.vouches(1, 2, 0, 10) {
			t.Errorf("it vouches after %s", name)
		}
	}
}

func TestLedgerSaysWhenNotesDoNotFit(t *testing.T) {
	if !newLedger(10).read(notesUpTo(15)) || newLedger(10).read(notesUpTo(16)) {
		t.Error("it must take half as many again as its limit, and no more")
	}
}

func TestClosedLedgerSaysNothing(t *testing.T) {
	var l *ledger
	l.record(1, 2)
	l.doubt()
	l.ringChanged(circleWith(1))
	if l.outdates(1, 1) || l.vouches(1, 1, 1, 2) {
		t.Error("it knows of a write")
	}
}

func TestStanding(t *testing.T) {
	mine, others := circleWith(1, 2), circleWith(2, 3)
	in, out := placement{mine, mine}, placement{others, others}
	noted := newLedger(10)
	noted.record(0, 11)
	for name, c := range map[string]struct {
		View
		want standing
	}{
		"owned":                   {View{placement: in}, current},
		"handed over":             {View{placement: out}, unowned},
		"noted":                   {View{placement: in, ledger: noted}, outdated},
		"notes lost":              {View{placement: in, fences: []*fence{{kind: fenceAll, before: 10}}}, outdated},
		"written since the fence": {View{placement: in, fences: []*fence{{kind: fenceAll, before: 9}}}, current},
		"owned throughout":        {View{placement: in, fences: []*fence{{kind: fenceLapsed, before: 10, placement: in}}}, current},
		"owned again":             {View{placement: in, fences: []*fence{{kind: fenceLapsed, before: 10, placement: out}}}, outdated},
		"still not owned":         {View{placement: out, fences: []*fence{{kind: fenceLapsed, before: 10, placement: out}}}, unowned},
		"co-owner unheard":        {View{placement: in, fences: []*fence{{kind: fenceUnheard, before: 10, placement: in, coOwner: 2}}}, unverified},
		"another unheard":         {View{placement: in, fences: []*fence{{kind: fenceUnheard, before: 10, placement: in, coOwner: 3}}}, current},
		"co-owner gone":           {View{placement: in, fences: []*fence{{kind: fenceLost, before: 10, placement: in, coOwner: 2}}}, outdated},
	} {
		c.self.ID, c.replicas, c.peers = 1, 2, map[wire.NodeID]*member{2: {}}
		if got := c.standing(0, 10); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
