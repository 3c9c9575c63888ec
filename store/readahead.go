package store

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// A reader's depth is how many chunks of its range it reads ahead. The depth starts at one, doubles
// when the reader has had to wait, and shrinks when the reader is slow. Each of these chunks is
// pinned until the reader has passed it, so all readers together get at most half of a partition.
const (
	// defaultDepth is the greatest depth for chunks from the disk and from peers.
	defaultDepth = 4
	// growthStep is how much must be read for each doubling. A socket's buffer makes any
	// client look fast at first.
	growthStep = 256 << 10
	// maxLead is how far ahead of its use, in time, a chunk is worth loading.
	maxLead = 4 * time.Second
	// runDepth is how many chunks are read beyond a request that starts where the last one ended.
	runDepth = 2

	// A chunk stays pinned for at most rangePinTime, or for runPinTime if no request has asked for
	// it yet.
	rangePinTime = 2 * time.Minute
	runPinTime   = 10 * time.Second
)

// readAhead is a Reader's state for its present range.
type readAhead struct {
	depth       int
	originDepth int         // the greatest depth while the chunks come from an origin
	filling     bool        // the last chunk came from an origin
	next        int         // the first chunk that has not been considered
	prefetches  []*prefetch // by their index
	grownAt     uint64      // the reader's position when the depth last grew
	entered     time.Time   // when the reader came to its present chunk; zero if it has waited there
}

// prefetch is a chunk that is being brought in, or is pinned, for one reader.
type prefetch struct {
	index   int
	bytes   int64
	fetched bool                    // from the source
	result  atomic.Pointer[Fetched] // its ID and tier, once it is there
	release context.CancelFunc
}

// SetOriginReadAhead lets r read up to so many chunks ahead while its source answers with
// wire.TierOrigin. An origin is slow to answer, but can serve many requests at once. The reader
// then reads some of its first chunk before it asks for any other, so that readers who start
// together all get a connection.
//
// Node only.
func (r *Reader) SetOriginReadAhead(chunks int) { r.ahead.depth, r.ahead.originDepth = 0, chunks }

// reset unpins every chunk, and begins a range at pos.
func (a *readAhead) reset(pos uint64) {
	for _, f := range a.prefetches {
		f.release()
	}
	*a = readAhead{depth: 1, originDepth: a.originDepth, grownAt: pos}
}

// waited records that the reader, at pos, had to wait for a chunk from the given tier.
func (a *readAhead) waited(pos uint64, tier wire.Tier) {
	a.entered = time.Time{}
	limit := defaultDepth
	if tier == wire.TierOrigin {
		limit = max(limit, a.originDepth)
	}
	if pos-a.grownAt >= growthStep && a.depth < limit {
		a.depth, a.grownAt = min(2*max(a.depth, 1), limit), pos
	}
}

// enter records that the reader has come to a chunk, and unpins those before it.
func (a *readAhead) enter(index int, now time.Time) {
	if !a.entered.IsZero() && time.Duration(a.depth)*now.Sub(a.entered) > maxLead {
		a.depth = max(a.depth*3/4, 1)
	}
	a.entered = now
	for len(a.prefetches) > 0 && a.prefetches[0].index < index {
		a.prefetches[0].release()
		a.prefetches = a.prefetches[1:]
	}
}

// current returns the prefetch of the chunk that the reader is in, or nil.
func (a *readAhead) current(index int) *prefetch {
	if len(a.prefetches) > 0 && a.prefetches[0].index == index {
		return a.prefetches[0]
	}
	return nil
}

// prefetchRest starts to bring in the rest of q's chunk, and reports whether that will stay in
// memory until it is read. If not, reading more than the window could be in vain.
func (r *Reader) prefetchRest(q *request) bool {
	if r.noPromote || q.to == q.end || r.ahead.current(q.index) != nil {
		return !r.noPromote
	}
	f, ok := r.prefetch(*q, q.from, q.end, false)
	if f != nil {
		r.ahead.prefetches = slices.Insert(r.ahead.prefetches, 0, f)
	}
	return ok
}

// readAhead starts to bring in the chunks after q's that the range needs. For a
// sequential run of smaller reads it goes beyond the range.
func (r *Reader) readAhead(q request, sequential bool) {
	if r.noPromote {
		return
	}
	a, d := &r.ahead, r.entry.Descriptor
	if r.pos-a.grownAt >= growthStep {
		a.depth = max(a.depth, 1)
	}
	end := min(r.end, d.Chunked)
	for a.next = max(a.next, q.index+1); a.next <= q.index+a.depth && uint64(a.next)*wire.ChunkSize < end; a.next++ {
		id, size, ok := d.Chunk(a.next)
		if !ok {
			break
		}
		to := int(min(end-uint64(a.next)*wire.ChunkSize, uint64(size)))
		f, ok := r.prefetch(request{Chunk: r.pool.chunk(id, size), index: a.next}, 0, to, false)
		if !ok {
			break
		}
		if f != nil {
			a.prefetches = append(a.prefetches, f)
		}
	}
	if upTo := uint64(q.index+1+runDepth) * wire.ChunkSize; (sequential || r.inRun) && r.end < upTo {
		r.inRun = false
		r.Prefetch(wire.Range{Offset: r.end, Length: upTo - r.end})
	}
}

// Prefetch starts to bring in a range that a later request is expected to read, as far
// as there is room. It returns the part that there was no room for.
//
// Node only.
func (r *Reader) Prefetch(span wire.Range) (left wire.Range) {
	d := r.entry.Descriptor
	for at, end := span.Offset, min(span.Offset+span.Length, d.Chunked); at < end && !r.noPromote; at = (at/wire.ChunkSize + 1) * wire.ChunkSize {
		index := int(at / wire.ChunkSize)
		id, size, ok := d.Chunk(index)
		if ok {
			_, ok = r.prefetch(request{Chunk: r.pool.chunk(id, size), index: index}, int(at%wire.ChunkSize), size, true)
		}
		if !ok {
			return wire.Range{Offset: at, Length: span.Offset + span.Length - at}
		}
	}
	return wire.Range{}
}

// takeShare reports whether a reader may pin so many more bytes. Each reader leaves free an eighth
// of what it has pinned, so the more readers there are, the less each gets.
func (r *Reader) takeShare(bytes int64) bool {
	var own int64
	for _, f := range r.ahead.prefetches {
		own += f.bytes
	}
	part := r.pool.partition
	if free := part.size/2 - part.readAhead.Add(bytes); 8*free < own {
		part.readAhead.Add(-bytes)
		return false
	}
	return true
}

// prefetch brings in the blocks of [from, to) in the background. It returns nil if they are in
// memory, and false if there is no room. With later set, the blocks are for a later request, and
// stay pinned after r is closed.
func (r *Reader) prefetch(q request, from, to int, later bool) (*prefetch, bool) {
	p, s, source := r.pool, r.pool.store, r.source
	state := p.Chunk(q.ID)
	inMemory := ChunkState{Size: state.Size, Memory: state.Memory}
	for from < to && inMemory.Covers(from, from+1) {
		from = (from/wire.BlockSize + 1) * wire.BlockSize
	}
	if from >= to {
		return nil, true
	}
	f := &prefetch{index: q.index, bytes: int64(to - from), fetched: !state.Disk}
	if (f.fetched && !r.canKeep(q.ID, f.bytes)) || !r.takeShare(f.bytes) {
		return nil, false
	}
	// The load must begin before this call returns. One that began after the reader had passed
	// would bring the blocks in again, and pin them for nobody.
	var l *loading
	if state.Disk {
		var pending <-chan struct{}
		l, pending = p.beginLoad(q.Chunk, from, to)
		if l == nil {
			p.partition.readAhead.Add(-f.bytes)
			return nil, pending != nil
		}
	}
	pinTime := rangePinTime
	if later {
		pinTime = runPinTime
	}
	ctx, cancel := context.WithTimeout(s.ctx, rangePinTime)
	f.release = cancel
	need, arrival := r.need(&q, from, to), memory.Arrival{From: from, Sequential: later, PinUntil: s.uptime() + pinTime}
	need.Ahead = true
	s.background.Go(func() {
		defer p.partition.readAhead.Add(-f.bytes)
		defer cancel()
		got, err := p.bringIn(ctx, l, source, need, arrival)
		if err != nil || later { // an error is left for the reader to meet, if it gets that far
			return
		}
		f.result.Store(&got)
		<-ctx.Done()
		c := p.chunk(got.ID, 0)
		p.chunkShard(c).UnpinForReader(c)
	})
	return f, true
}

// bringIn puts blocks in memory, by the load l or else from the source, and returns their chunk's ID and tier.
func (p *Pool) bringIn(ctx context.Context, l *loading, source Source, n Need, a memory.Arrival) (Fetched, error) {
	if l != nil {
		return Fetched{ID: n.ID, Tier: wire.TierDisk}, p.finishLoad(p.store.ctx, l, a) // other readers may be waiting for it
	}
	f, err := source.Fetch(ctx, n)
	if err != nil {
		return Fetched{}, err
	}
	if f.Stage != nil {
		f.Stage.cache(a)
		f.Stage.Close()
	} else {
		c := p.chunk(f.ID, n.Size)
		p.chunkShard(c).PinForReader(c, a.PinUntil)
	}
	return Fetched{ID: f.ID, Tier: f.Tier}, nil
}
