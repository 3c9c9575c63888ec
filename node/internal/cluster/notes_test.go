package cluster

import (
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func openStore(t *testing.T, dir string) *store.Store {
	t.Helper()
	s, err := store.Open(store.Options{Memory: 4 << 20, Disk: 8 << 20, Dir: dir})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func note(t *testing.T, n *notebook, hash, version uint64, absent ...wire.NodeID) {
	t.Helper()
	if err := n.add(t.Context(), absent, hash, version); err != nil {
		t.Fatal(err)
	}
}

func versions(notes peer.Notes) map[uint64]uint64 {
	m := map[uint64]uint64{}
	for _, n := range notes.List {
		m[n.Hash] = n.Version
	}
	return m
}

func expectNotes(t *testing.T, n *notebook, id wire.NodeID, lost bool, want map[uint64]uint64) {
	t.Helper()
	if got := n.notesFor(id); got.Lost != lost || !maps.Equal(versions(got), want) {
		t.Errorf("member %d is owed %+v, want %v and lost %v", id, got, want, lost)
	}
}

func TestNotesStartWhenAMemberGoes(t *testing.T) {
	n := newNotebook(store.State{}, 10)
	note(t, n, 9, 1)
	note(t, n, 1, 5, 100)
	note(t, n, 2, 7, 100, 200)
	note(t, n, 2, 6, 100, 200)
	expectNotes(t, n, 100, false, map[uint64]uint64{1: 5, 2: 7})
	expectNotes(t, n, 200, false, map[uint64]uint64{2: 7})
	n.drop(100)
	expectNotes(t, n, 100, false, nil)
	if all := n.all(nil); len(all.List) != 1 {
		t.Errorf("it still holds %v", all)
	}
}

func TestFullNotebookLosesTheLongestAway(t *testing.T) {
	n := newNotebook(store.State{}, 2)
	note(t, n, 1, 1, 100)
	note(t, n, 2, 2, 100, 200)
	note(t, n, 3, 3, 100, 200)
	expectNotes(t, n, 100, true, nil)
	expectNotes(t, n, 200, false, map[uint64]uint64{2: 2, 3: 3})
	if !n.all(map[wire.NodeID]wire.Member{100: {State: wire.StateFailed}}).Lost || n.all(map[wire.NodeID]wire.Member{100: {State: wire.StateLeft}}).Lost {
		t.Error("lost notes must count unless their member has left")
	}
	n.drop(100)
	expectNotes(t, n, 100, false, nil)
}

func TestNotesFromALargerBudgetAreLost(t *testing.T) {
	large, small := newNotebook(store.State{}, 3), newNotebook(store.State{}, 2)
	for hash := range uint64(3) {
		note(t, large, hash, 1, 8)
	}
	if err := small.decode(large.encode()); err != nil {
		t.Fatal(err)
	}
	expectNotes(t, small, 8, true, map[uint64]uint64{})
}

func TestStrangersInheritNotesButNoLoss(t *testing.T) {
	n := newNotebook(store.State{}, 1)
	note(t, n, 1, 1, strangers)
	n.introduce(100)
	expectNotes(t, n, 100, false, map[uint64]uint64{1: 1})
	note(t, n, 2, 2, strangers)
	n.introduce(200)
	expectNotes(t, n, 200, false, nil)
}

// After each write, the notebook and what a crash would leave of it must both tell
// every member all that it has missed, or that its notes are lost.
func TestNotesMissNothing(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	dice, state := rand.New(rand.NewPCG(seed, 0)), openStore(t, t.TempDir()).State()
	n, missed := newNotebook(state, 24), map[wire.NodeID]map[uint64]uint64{}
	for version := uint64(1); version < 400; version++ {
		switch id := wire.NodeID(1 + dice.IntN(3)); dice.IntN(20) {
		case 0:
			n.drop(id)
			delete(missed, id)
		case 1, 2:
			if missed[id] == nil {
				missed[id] = map[uint64]uint64{}
			}
		}
		hash := dice.Uint64N(32)
		var absent []wire.NodeID
		for id := range missed {
			absent, missed[id][hash] = append(absent, id), version
		}
		note(t, n, hash, version, absent...)

		recovered := newNotebook(state, 24)
		data, err := state.Load(notesFile)
		if err != nil || recovered.decode(data) != nil {
			t.Fatalf("the file is %x, error %v", data, err)
		}
		for id, want := range missed {
			for _, notes := range []peer.Notes{n.notesFor(id), recovered.notesFor(id)} {
				got := versions(notes)
				for hash, v := range want {
					if !notes.Lost && got[hash] != v {
						t.Fatalf("at version %d, member %d is not told of %d at %d: %v", version, id, hash, v, got)
					}
				}
			}
		}
		if len(n.entries) > n.limit {
			t.Fatalf("%d notes", len(n.entries))
		}
		if dice.IntN(50) == 0 {
			n = recovered
		}
	}
}

func TestNotesFileStaysBounded(t *testing.T) {
	state := openStore(t, t.TempDir()).State()
	n := newNotebook(state, 8)
	for version := range uint64(2 * state.Limit() / recordSize) {
		note(t, n, version%8, version+1, 100)
	}
	if data, err := state.Load(notesFile); err != nil || int64(len(data)) > state.Limit()/2 || n.notesFor(100).Lost {
		t.Errorf("the file has %d bytes of %d, error %v", len(data), state.Limit(), err)
	}
}

func FuzzNotesFile(f *testing.F) {
	f.Add(appendRecord(appendRecord(appendRecord(nil, recordOwed, 1, 0), recordNote, 2, 3), recordLost, 4, 0))
	f.Add(appendRecord(nil, 0, 0, 0))
	f.Add([]byte{recordNote})
	f.Fuzz(func(t *testing.T, data []byte) {
		first, second := newNotebook(store.State{}, 100), newNotebook(store.State{}, 100)
		if first.decode(data) != nil {
			return
		}
		if err := second.decode(first.encode()); err != nil {
			t.Fatal(err)
		}
		for id := range first.owed {
			before, after := first.notesFor(id), second.notesFor(id)
			kept := versions(after)
			for _, n := range before.List {
				if version, ok := kept[n.Hash]; !ok || version != n.Version || before.Lost != after.Lost {
					t.Fatalf("member %d was owed %v, and after a rewrite %v", id, before, after)
				}
			}
		}
	})
}
