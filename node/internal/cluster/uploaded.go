package cluster

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// uploadLog remembers which chunks clients have lately sent to this node, and for which
// pool. The store cannot tell, since its pools share their chunks.
type uploadLog struct {
	mu           sync.Mutex
	seed         maphash.Seed // secret, so that nobody can choose a collision
	newer, older map[uint64]struct{}
}

// uploadsKept is the least number of chunks remembered: 400 GiB of them. At most twice
// as many are, in under 5 MiB.
const uploadsKept = 100 << 10

type upload struct {
	pool int
	id   wire.ChunkID
}

func (l *uploadLog) add(u upload) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newer == nil {
		l.seed = maphash.MakeSeed()
	}
	if l.newer == nil || len(l.newer) >= uploadsKept {
		l.newer, l.older = map[uint64]struct{}{}, l.newer
	}
	l.newer[maphash.Comparable(l.seed, u)] = struct{}{}
}

func (l *uploadLog) has(u upload) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.newer == nil {
		return false
	}
	hash := maphash.Comparable(l.seed, u)
	_, inNewer := l.newer[hash]
	_, inOlder := l.older[hash]
	return inNewer || inOlder
}

// RecordUpload records that a client has sent all of a chunk's bytes for a pool.
func (c *Cluster) RecordUpload(pool *store.Pool, id wire.ChunkID) {
	c.uploads.add(upload{pool.Index(), id})
}

// Uploaded reports whether clients have lately sent all of these chunks for the pool,
// to any nodes. Most send a chunk to its owner, so the other nodes are asked last.
func (c *Cluster) Uploaded(ctx context.Context, pool *store.Pool, ids wire.IDs) (bool, error) {
	all := func(list []ChunkStatus) bool { return !slices.ContainsFunc(list, isMissing) }
	statuses, err := c.onChunks(ctx, peer.ChunksUploaded, pool, ids, wire.WriteMemory, c.opts.Replicas, all)
	if err != nil {
		return false, err
	}
	rest := &peer.Chunks{Op: peer.ChunksUploaded, HasChunk: wire.HasChunk{Pool: []byte(pool.Prefix())}}
	for i, h := range statuses {
		if isMissing(h) {
			rest.IDs = rest.IDs.Add(ids.At(i))
		}
	}
	if len(rest.IDs) == 0 {
		return true, nil
	}
	var mu sync.Mutex
	found := make([]peer.Presence, rest.IDs.Len())
	// What a silent node has received counts as not sent, and the client sends it again.
	inParallel(c.View().Peers(), func(_ int, m *replication.Peer) error {
		presence, err := c.askChunks(ctx, m, rest)
		mu.Lock()
		defer mu.Unlock()
		for i, h := range presence {
			found[i] |= h
		}
		return err
	})
	return !slices.Contains(found, 0), nil
}
