package cluster

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const sampleIdentity = `{"format":1,"id":7,"incarnation":3,"members":[{"id":8,"address":"b:1"},{"id":9,"address":"c:1","left":2}],` +
	`"fences":[{"kind":2,"serving":[7,8],"target":[7,8]},{"kind":3,"before":5,"serving":[7,9],"target":[7,9],"co_owner":9}]}`

// restored returns a node that is never started, and so opens no connection.
func restored(t *testing.T, s *store.Store, files map[string]string) *Cluster {
	t.Helper()
	for name, content := range files {
		if err := s.State().Save(t.Context(), name, []byte(content)); err != nil {
			t.Fatal(err)
		}
	}
	c, err := New(Options{
		Store: s, Address: "a:1", Name: "test", Replicas: 2, VirtualNodes: 8, Logger: slog.New(slog.DiscardHandler),
		GossipInterval: time.Second, FailureTimeout: time.Hour, RequestTimeout: time.Hour, RepairRate: 1 << 20,
	})
	if err == nil {
		err = c.Close()
	}
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestLoneNodeKeepsItsIdentity(t *testing.T) {
	s := openStore(t, t.TempDir())
	first, second := restored(t, s, nil), restored(t, s, nil)
	if first.id != second.id || second.view.Load().self.Incarnation <= first.view.Load().self.Incarnation || !second.Solo() || !second.Ready() {
		t.Errorf("%+v came back as %+v", first.view.Load().self, second.view.Load().self)
	}
}

// A write that failed on a full volume would cost it all descriptors.
func TestLoneNodeStartsAgainWithoutWriting(t *testing.T) {
	s := openStore(t, t.TempDir())
	restored(t, s, nil)
	before := s.Stats().DiskWritten
	if restored(t, s, nil); s.Stats().DiskWritten != before {
		t.Errorf("it wrote %d bytes", s.Stats().DiskWritten-before)
	}
}

func TestMemberDoesNotStartAlone(t *testing.T) {
	c := restored(t, openStore(t, t.TempDir()), map[string]string{identityFile: sampleIdentity, notesFile: ""})
	if c.id != 7 || c.Solo() || c.Ready() || c.Serves(time.Now(), 1) != nil || len(c.Members().Members) != 3 {
		t.Errorf("it serves, or has lost its members: %+v", c.Members())
	}
}

func TestUnusableIdentityFencesEverything(t *testing.T) {
	for name, files := range map[string]map[string]string{
		"not JSON":      {identityFile: "{"},
		"a new format":  {identityFile: `{"format":2,"id":7}`},
		"drained":       {identityFile: `{"format":1,"id":7,"drained":true}`},
		"damaged notes": {identityFile: sampleIdentity, notesFile: "x"},
		"no notes":      {identityFile: sampleIdentity},
		"only values":   {},
		"only notes":    {notesFile: string(appendRecord(nil, recordOwed, 8, 0))},
	} {
		s := openStore(t, t.TempDir())
		if _, err := s.Put(t.Context(), []byte("k"), strings.NewReader("v"), store.PutOptions{}); err != nil {
			t.Fatal(err)
		}
		version := s.Clock()
		for range 2 { // a restart before the purge must not lift the fence
			if c := restored(t, s, files); c.id == 7 || c.Trusts(c.view.Load(), 1, version) {
				t.Errorf("%s: it keeps its ID or its values", name)
			}
			files = nil
		}
	}
}

func FuzzIdentity(f *testing.F) {
	f.Add([]byte(sampleIdentity))
	f.Add([]byte(`{"format":1,"id":1,"fences":[{"kind":2},{"kind":3}],"members":[{"id":1},{"id":0}]}`))
	f.Add([]byte(`{"format":1,"id":1,"fences":[{"kind":4}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		saved, err := decodeIdentity(data)
		if err != nil {
			return
		}
		encoded, err := json.Marshal(saved)
		if again, failure := decodeIdentity(encoded); err != nil || failure != nil || again.ID != saved.ID {
			t.Fatalf("%s does not survive its own encoding: %v, %v", encoded, err, failure)
		}
		// What is accepted must be fit to gossip.
		view := wire.Cluster{Replicas: 1, VirtualNodes: 1}
		for _, m := range saved.Members[:min(len(saved.Members), wire.MaxMembers)] {
			view.Members = append(view.Members, wire.Member{ID: m.ID, Address: m.Address})
		}
		if err := view.Parse(view.Append(nil)); err != nil {
			t.Fatalf("%s is accepted, but the others would refuse it: %v", data, err)
		}
	})
}
