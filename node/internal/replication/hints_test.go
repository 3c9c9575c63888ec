package replication

import (
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// hintsFile is what a crash would leave of hints that are saved whenever they ask for it.
type hintsFile []byte

func (f *hintsFile) add(h *hints, hash, version uint64, absent ...wire.NodeID) {
	if !h.add(absent, hash, version) {
		return
	}
	data, whole := h.takeUnsaved()
	if whole {
		*f = nil
	}
	*f = append(*f, data...)
	h.saved(data, whole, nil)
}

func record(h *hints, hash, version uint64, absent ...wire.NodeID) { h.add(absent, hash, version) }

func versions(list peer.Hints) map[uint64]uint64 {
	m := map[uint64]uint64{}
	for _, n := range list.List {
		m[n.Hash] = n.Version
	}
	return m
}

func expectHints(t *testing.T, n *hints, id wire.NodeID, lost bool, want map[uint64]uint64) {
	t.Helper()
	if got := n.owedTo(id); got.Lost != lost || !maps.Equal(versions(got), want) {
		t.Errorf("member %d is owed %+v, want %v and lost %v", id, got, want, lost)
	}
}

func TestHintsStartWhenAMemberGoes(t *testing.T) {
	n := newHints(10, 0)
	record(n, 9, 1)
	record(n, 1, 5, 100)
	record(n, 2, 7, 100, 200)
	record(n, 2, 6, 100, 200)
	expectHints(t, n, 100, false, map[uint64]uint64{1: 5, 2: 7})
	expectHints(t, n, 200, false, map[uint64]uint64{2: 7})
	n.drop(100)
	expectHints(t, n, 100, false, nil)
	if all := n.all(nil); len(all.List) != 1 {
		t.Errorf("it still holds %v", all)
	}
}

func TestFullHintsLoseTheLongestAway(t *testing.T) {
	n := newHints(2, 0)
	record(n, 1, 1, 100)
	record(n, 2, 2, 100, 200)
	record(n, 3, 3, 100, 200)
	expectHints(t, n, 100, true, nil)
	expectHints(t, n, 200, false, map[uint64]uint64{2: 2, 3: 3})
	if !n.all(func(id wire.NodeID) bool { return id == 100 }).Lost || n.all(func(wire.NodeID) bool { return false }).Lost {
		t.Error("lost hints must count unless their member has left")
	}
	n.drop(100)
	expectHints(t, n, 100, false, nil)
}

func TestHintsFromALargerBudgetAreLost(t *testing.T) {
	large, small := newHints(3, 0), newHints(2, 0)
	for hash := range uint64(3) {
		record(large, hash, 1, 8)
	}
	if err := small.decode(large.encode()); err != nil {
		t.Fatal(err)
	}
	expectHints(t, small, 8, true, map[uint64]uint64{})
}

func TestUnmetMembersInheritHintsButNoLoss(t *testing.T) {
	n := newHints(1, 0)
	record(n, 1, 1, unmetMembers)
	n.addMember(100, false)
	expectHints(t, n, 100, false, map[uint64]uint64{1: 1})
	record(n, 2, 2, unmetMembers)
	n.addMember(200, false)
	expectHints(t, n, 200, false, nil)
}

func TestMemberThatJoinedApartIsOwedAllHints(t *testing.T) {
	n := newHints(8, 0)
	record(n, 1, 1, 7)
	n.addMember(100, true)
	n.addMember(200, false)
	expectHints(t, n, 100, false, map[uint64]uint64{1: 1})
	expectHints(t, n, 200, false, nil)
}

// After each write, the hints and what a crash would leave of them must both tell
// every member all that it has missed, or that its hints are lost.
func TestHintsMissNothing(t *testing.T) {
	const fileLimit = 4 << 10
	var file hintsFile
	rng := rand.New(rand.NewPCG(1, 0))
	n, missed := newHints(24, fileLimit), map[wire.NodeID]map[uint64]uint64{}
	for version := uint64(1); version < 4000; version++ {
		switch id := wire.NodeID(1 + rng.IntN(3)); rng.IntN(20) {
		case 0:
			n.drop(id)
			delete(missed, id)
		case 1, 2:
			if missed[id] == nil {
				missed[id] = map[uint64]uint64{}
			}
		}
		hash := rng.Uint64N(32)
		var absent []wire.NodeID
		for id := range missed {
			absent, missed[id][hash] = append(absent, id), version
		}
		file.add(n, hash, version, absent...)

		recovered := newHints(24, fileLimit)
		if err := recovered.decode(file); err != nil {
			t.Fatalf("the file is %x, error %v", file, err)
		}
		for id, want := range missed {
			for _, list := range []peer.Hints{n.owedTo(id), recovered.owedTo(id)} {
				got := versions(list)
				for hash, v := range want {
					if !list.Lost && got[hash] != v {
						t.Fatalf("at version %d, member %d is not told of %d at %d: %v", version, id, hash, v, got)
					}
				}
			}
		}
		if len(n.entries) > n.limit {
			t.Fatalf("%d hints", len(n.entries))
		}
		if rng.IntN(50) == 0 {
			n = recovered
		}
	}
}

func TestHintsFileStaysBounded(t *testing.T) {
	const fileLimit = 64 << 10
	var file hintsFile
	h := newHints(8, fileLimit)
	for version := range uint64(2 * fileLimit / recordSize) {
		file.add(h, version%8, version+1, 100)
		if len(file) > fileLimit/2 || h.lostFor(100) {
			t.Fatalf("the file has %d bytes of %d", len(file), fileLimit)
		}
	}
}

// A member whose hints are lost must be told so after a crash too.
func TestALossIsWaitedForUntilItIsSaved(t *testing.T) {
	h, absent := newHints(1, 1<<20), []wire.NodeID{100}
	h.add(absent, 1, 1)
	h.add(absent, 2, 2)
	data, whole := h.takeUnsaved()
	if !whole || !h.add(absent, 3, 3) {
		t.Error("a write does not wait for the file that is being written")
	}
	h.saved(data, whole, nil)
	if h.add(absent, 4, 4) {
		t.Error("a write waits with nothing to save")
	}
}

func FuzzHintsFile(f *testing.F) {
	f.Add(appendRecord(appendRecord(appendRecord(nil, recordOwed, 1, 0), recordHint, 2, 3), recordLost, 4, 0))
	f.Add(appendRecord(nil, 0, 0, 0))
	f.Add([]byte{recordHint})
	f.Fuzz(func(t *testing.T, data []byte) {
		first, second := newHints(100, 0), newHints(100, 0)
		if first.decode(data) != nil {
			return
		}
		if err := second.decode(first.encode()); err != nil {
			t.Fatal(err)
		}
		for id := range first.owed {
			before, after := first.owedTo(id), second.owedTo(id)
			kept := versions(after)
			for _, n := range before.List {
				if version, ok := kept[n.Hash]; !ok || version != n.Version || before.Lost != after.Lost {
					t.Fatalf("member %d was owed %v, and after a rewrite %v", id, before, after)
				}
			}
		}
	})
}
