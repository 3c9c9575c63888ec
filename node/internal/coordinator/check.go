package coordinator

import (
	"bytes"
	"context"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Check describes a value and, unless g.Brief is set, says which tiers have the bytes of g's range.
// It does not count as a use. The exception is a brief and continued request, with which a client
// reports a range that it has read straight from the chunks' owners.
func (c *Coordinator) Check(ctx context.Context, k store.Key, g *wire.Get) (*wire.CheckReply, error) {
	lookup := func(o store.LookupOptions) (store.Entry, error) { return c.lookup(ctx, k, o, g.Version) }
	if g.Brief {
		e, err := lookup(replication.HeadOnly)
		if err != nil {
			return nil, err
		}
		if g.Continued && !g.NoPromote {
			c.logRangeRead(ctx, k, g.Range, e.Descriptor)
		}
		return c.checkReply(ctx, k, g, e)
	}
	e, done, err := c.lookupWhole(ctx, lookup)
	if err != nil {
		return nil, err
	}
	defer done()
	return c.checkReply(ctx, k, g, e)
}

// logRangeRead logs a range that a client has read from the chunks' owners, as if this node had served it.
func (c *Coordinator) logRangeRead(ctx context.Context, k store.Key, span wire.Range, head *wire.Descriptor) {
	start, end, err := span.Cut(head.Size)
	if err != nil {
		return // the reply says so
	}
	c.eachExcerpt(ctx, k, head.Version, start, min(end, head.Chunked), func(d *wire.Descriptor) {
		k.Pool().LogRange(d, wire.Range{Offset: start, Length: end - start})
	})
}

func (c *Coordinator) checkReply(ctx context.Context, k store.Key, g *wire.Get, e store.Entry) (*wire.CheckReply, error) {
	reply := &wire.CheckReply{
		Version: e.Version, Size: e.Size, Expiry: e.Expiry, Flags: e.Flags, Chunks: uint32(wire.Chunks(e.Chunked)),
		ContentType: e.ContentType, Metadata: e.Metadata,
	}
	start, end, err := g.Cut(e.Size)
	if err != nil || g.Brief || start == end {
		return reply, err
	}
	list := spans{reply, start, end}
	if start < e.Chunked {
		if err := c.chunkSpans(ctx, k.Pool(), e.Descriptor, list); err != nil {
			return nil, err
		}
	}
	tail := wire.Span{Offset: e.Chunked, Length: e.Size - e.Chunked, Tier: e.Tier, Dirty: e.Dirty}
	if tail.Tier == wire.TierOrigin { // it has just been fetched, and so is in memory now
		tail.Tier = wire.TierMemory
	}
	list.add(tail)
	return reply, nil
}

// chunkSpans adds the cached blocks of d's chunks to list, each in its nearest tier.
func (c *Coordinator) chunkSpans(ctx context.Context, pool *store.Pool, d *wire.Descriptor, list spans) error {
	first, last := int(list.start/wire.ChunkSize), wire.Chunks(min(list.end, d.Chunked))
	ctx, cancel := c.stepContext(ctx)
	defer cancel()
	statuses, err := c.Cluster.OnChunks(ctx, peer.ChunksStat, pool, d.IDs[first*wire.IDSize:last*wire.IDSize], wire.WriteMemory)
	for i, h := range statuses {
		id, size, _ := d.Chunk(first + i)
		state, base := pool.Chunk(id), uint64(first+i)*wire.ChunkSize
		for block := range wire.Blocks(size) {
			s := wire.Span{Offset: base + uint64(block)*wire.BlockSize, Length: uint64(min(wire.BlockSize, size-block*wire.BlockSize))}
			switch {
			case state.Memory&(1<<block) != 0:
				// An unowned copy is never dirty, but the owners' copies may be.
				s.Tier, s.Dirty = wire.TierMemory, state.Dirty || (!state.Disk && h.Presence&peer.PresenceDirty != 0)
			case state.Disk:
				s.Tier = wire.TierDisk
			case h.Size() > 0:
				s.Tier, s.Dirty = wire.TierPeer, h.Presence&peer.PresenceDirty != 0
			default:
				continue
			}
			list.add(s)
		}
	}
	return err
}

// spans collects the parts of [start, end) that are cached.
type spans struct {
	reply      *wire.CheckReply
	start, end uint64
}

// add clips s to the range, and merges it into the last span if it continues that.
func (l spans) add(s wire.Span) {
	from, to := max(s.Offset, l.start), min(s.Offset+s.Length, l.end)
	if from >= to || l.reply.More {
		return
	}
	s.Offset, s.Length = from, to-from
	if n := len(l.reply.Spans); n > 0 {
		if last := &l.reply.Spans[n-1]; last.Offset+last.Length == from && last.Tier == s.Tier && last.Dirty == s.Dirty {
			last.Length += s.Length
			return
		}
	}
	if len(l.reply.Spans) == wire.MaxSpans {
		l.reply.More = true
		return
	}
	l.reply.Spans = append(l.reply.Spans, s)
}

// List calls visit for each value under a prefix that this node has and may serve. The key is valid
// only until visit returns.
func (c *Coordinator) List(ctx context.Context, prefix []byte, visit func(wire.Listed) error) error {
	step, cancel := c.stepContext(ctx)
	defer cancel()
	if _, err := c.Cluster.Current(step); err != nil {
		return err
	}
	return c.Store.Scan(ctx, func(key []byte, head *wire.Descriptor) error {
		if !bytes.HasPrefix(key, prefix) {
			return nil
		}
		if !c.Cluster.Serves(wire.KeyPoint(key), head.Version, time.Now()) {
			return nil
		}
		return visit(wire.Listed{Key: key, Version: replication.PublicVersion(head), Size: head.Size, Expiry: head.Expiry})
	})
}
