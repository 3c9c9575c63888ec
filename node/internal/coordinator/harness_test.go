package coordinator

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// testMemory is small enough for the store to have a single shard, and so one order of eviction.
const testMemory = 32 << 20

// loneNode is a coordinator with a real store and a cluster of one. It has no listener.
// What takes several nodes is tested in package node.
type loneNode struct {
	*Coordinator
	t       *testing.T
	account *governor.Account
}

// newLoneNode returns a node whose only pool has the given settings.
func newLoneNode(t *testing.T, pool Pool) *loneNode {
	t.Helper()
	n, log := &loneNode{t: t}, slog.New(slog.DiscardHandler)
	s, err := store.Open(store.Options{Memory: testMemory})
	n.must(err)
	t.Cleanup(func() { n.must(s.Close()) })
	n.Coordinator = New(Options{Store: s, Pools: []Pool{pool}, Timeout: time.Minute, Logger: log})
	n.Cluster, err = cluster.New(cluster.Options{
		Store: s, Values: n.Coordinator, Address: "127.0.0.1:1", Name: "test", Replicas: 2, VirtualNodes: 8, Logger: log, Panics: new(atomic.Uint64),
		GossipInterval: time.Second, FailureTimeout: time.Hour, RequestTimeout: time.Minute, RepairRate: 1 << 20,
	})
	n.must(err)
	n.Cluster.Start(func(net.Conn) replication.Conn { panic("a lone node has dialled") })
	n.account = governor.New(1, s.Budget()).Open(func() {})
	t.Cleanup(func() {
		n.account.Close()
		n.Close()
		n.must(n.Cluster.Close())
	})
	return n
}

func randomBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // it cannot fail
	return data
}

func (n *loneNode) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *loneNode) wantError(what string, got, want error) {
	n.t.Helper()
	if !errors.Is(got, want) {
		n.t.Errorf("%s: got the error %v, want %v", what, got, want)
	}
}

func (n *loneNode) key(key string) store.Key { return n.Store.Key([]byte(key)) }

func (n *loneNode) upload(body io.Reader, size int) (*wire.Descriptor, error) {
	return n.Upload(n.t.Context(), n.Store.Pool(nil), wire.WriteDefault, body, int64(size), nil)
}

// write uploads a value and puts it as p says.
func (n *loneNode) write(key string, p wire.Put, value []byte) (wire.PutReply, error) {
	d, err := n.upload(bytes.NewReader(value), len(value))
	if err != nil {
		return wire.PutReply{}, err
	}
	p.Key = []byte(key)
	return n.Put(n.t.Context(), n.key(key), &p, d)
}

func (n *loneNode) put(key string, value []byte) (version uint64) {
	n.t.Helper()
	reply, err := n.write(key, wire.Put{}, value)
	n.must(err)
	return reply.Version
}

// read returns the range that g names of the key "k".
func (n *loneNode) read(g wire.Get) ([]byte, error) {
	reservation := n.account.NewReservation()
	defer reservation.Set(0)
	choose := func(*wire.Descriptor) (wire.Range, Want) { return g.Range, WantBytes }
	v, err := n.GetRecycled(n.t.Context(), &reservation, n.key("k"), &g, choose)
	if err != nil {
		return nil, err
	}
	defer v.Release()
	return io.ReadAll(v.Stream(n.t.Context()))
}

// wantValue checks the value of the key "k", which most tests use.
func (n *loneNode) wantValue(want []byte) {
	n.t.Helper()
	if got, err := n.read(wire.Get{}); err != nil || !bytes.Equal(got, want) {
		n.t.Fatalf("got %d bytes and the error %v, which are not the %d wanted", len(got), err, len(want))
	}
}

// wantMiss checks that the key "k" has no value.
func (n *loneNode) wantMiss() {
	n.t.Helper()
	_, err := n.read(wire.Get{})
	n.wantError("reading k", err, wire.CodeNotFound)
}

// evict makes the chunk with these bytes the next to be evicted, and fills the store until it is.
func (n *loneNode) evict(chunk []byte) {
	n.t.Helper()
	id, pool := wire.HashFarm.ID(chunk), n.Store.Pool(nil)
	pool.Release(id[:])
	pool.Cool(id[:])
	filler := make([]byte, 2*wire.BlockSize)
	for i := 0; pool.Chunk(id).Size > 0; i++ {
		if i*len(filler) > testMemory {
			n.t.Fatal("the chunk is still there")
		}
		key := fmt.Sprint("filler", i)
		copy(filler, key)
		n.put(key, filler)
	}
}
