package cluster

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const sampleIdentity = `{"format":1,"id":7,"incarnation":3,"members":[{"id":8,"address":"b:1"},{"id":9,"address":"c:1","left":2}],` +
	`"fences":[{"kind":2,"serving":[7,8],"target":[7,8]},{"kind":3,"before":5,"serving":[7,9],"target":[7,9],"co_owner":9}]}`

const identityFile, hintsFile = replication.IdentityFile, replication.HintsFile

func openStore(t *testing.T) *store.Store {
	t.Helper()
	s, err := store.Open(store.Options{Memory: 4 << 20, Disk: 8 << 20, Dir: t.TempDir()})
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

// start is what a node was like before it was closed.
type start struct {
	wire.Member
	members     int
	solo, ready bool
	serves      bool // a descriptor that was stored before
}

// restored describes a node that is never started, and so opens no connection.
func restored(t *testing.T, s *store.Store, files map[string]string) start {
	t.Helper()
	var version uint64
	if e, err := s.Lookup(t.Context(), s.Key([]byte("k")), store.LookupOptions{}); err == nil {
		version = e.Version
	}
	for name, content := range files {
		if err := s.State().Save(t.Context(), name, []byte(content)); err != nil {
			t.Fatal(err)
		}
	}
	c, err := New(Options{
		Store: s, Address: "a:1", Name: "test", Replicas: 2, VirtualNodes: 8, Logger: slog.New(slog.DiscardHandler),
		GossipInterval: time.Second, FailureTimeout: time.Hour, RequestTimeout: time.Hour, RepairRate: 1 << 20,
	})
	if err != nil {
		t.Fatal(err)
	}
	members := c.Members().Members
	self := members[slices.IndexFunc(members, func(m wire.Member) bool { return m.ID == c.ID() })]
	was := start{self, len(members), c.Solo(), c.Ready(), c.Serves(1, version, time.Now())}
	if err := c.Close(); err != nil {
		t.Fatal(err)
	}
	return was
}

func TestLoneNodeKeepsItsIdentity(t *testing.T) {
	s := openStore(t)
	first, second := restored(t, s, nil), restored(t, s, nil)
	if first.ID != second.ID || second.Incarnation <= first.Incarnation || !second.solo || !second.ready || !second.serves {
		t.Errorf("%+v came back as %+v", first, second)
	}
}

// A write that failed on a full volume would cost it all descriptors.
func TestLoneNodeStartsAgainWithoutWriting(t *testing.T) {
	s := openStore(t)
	restored(t, s, nil)
	before := s.Stats().DiskWritten
	restored(t, s, nil)
	if s.Stats().DiskWritten != before {
		t.Errorf("it wrote %d bytes", s.Stats().DiskWritten-before)
	}
}

func TestMemberDoesNotStartAlone(t *testing.T) {
	c := restored(t, openStore(t), map[string]string{identityFile: sampleIdentity, hintsFile: ""})
	if c.ID != 7 || c.solo || c.ready || c.serves || c.members != 3 {
		t.Errorf("it serves, or has lost its members: %+v", c)
	}
}

func TestUnusableIdentityFencesEverything(t *testing.T) {
	for name, files := range map[string]map[string]string{
		"not JSON":      {identityFile: "{"},
		"a new format":  {identityFile: `{"format":2,"id":7}`},
		"drained":       {identityFile: `{"format":1,"id":7,"drained":true}`},
		"damaged hints": {identityFile: sampleIdentity, hintsFile: "x"},
		"no hints":      {identityFile: sampleIdentity},
		"only values":   {},
		"only hints":    {hintsFile: "\x02" + string(peer.Numbers(8, 0))},
	} {
		s := openStore(t)
		if _, err := s.Put(t.Context(), []byte("k"), strings.NewReader("v"), store.PutOptions{}); err != nil {
			t.Fatal(err)
		}
		for range 2 { // a restart before the purge must not lift the fence
			if c := restored(t, s, files); c.ID == 7 || c.serves {
				t.Errorf("%s: it keeps its ID or its values", name)
			}
			files = nil
		}
	}
}
