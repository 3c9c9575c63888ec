package store

import (
	"context"
	"errors"
	"io"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// Source gives a Reader what its descriptor or the store lacks. Read-ahead calls it from other
// goroutines too.
//
// A Source may also have a method IsUnowned(wire.ChunkID) bool, which reports whether other stores
// own a chunk. A Reader does not read such chunks ahead if there is no room to keep them.
type Source interface {
	// Describe returns an excerpt for the range of the very version being read.
	Describe(ctx context.Context, r wire.Range) (*wire.Descriptor, error)
	// Fetch brings blocks that the store does not have, and caches them if it likes.
	Fetch(ctx context.Context, n Need) (Fetched, error)
}

// Need is some blocks of a value's chunk.
type Need struct {
	Index        int // of the chunk in its value
	ID           wire.ChunkID
	Size         int // of the chunk
	First, Count int
	// Ahead is set if no reader waits yet. A Download is then of no use.
	Ahead bool

	filling bool // the read is filling the cache from an origin
}

// Fetched answers a Need.
type Fetched struct {
	// ID is the chunk's ID, which a Need for a value from an origin may lack.
	ID wire.ChunkID
	// Stage holds at least the first block needed, and is closed by the Reader.
	// If it is nil, the Reader looks in the store again.
	Stage *Stage
	// Download, in place of Stage, is where the first block needed has just arrived.
	Download *Download
	Tier     wire.Tier
}

// Reader reads one version of a value. It pins memory only from Next until the
// following Advance, and what it has read ahead stays for two minutes or until
// Close. It belongs to one goroutine.
type Reader struct {
	pool            *Pool
	source          Source
	entry           Entry
	noPromote       bool
	inRun           bool // see Sequential
	start, pos, end uint64

	tier     wire.Tier
	started  bool         // tier is final
	chunk    int          // the chunk that was read last
	at       wire.ChunkID // see moveTo
	ahead    readAhead
	window   memory.Pinned
	budgeted int    // blocks that the window has taken from the budget's Reads
	stage    *Stage // set instead of budgeted if the window is in a stage
	slices   [][]byte
}

// NewReader returns a reader of all of e. src is asked for what the pool lacks.
func (p *Pool) NewReader(e Entry, src Source, noPromote bool) *Reader {
	return &Reader{pool: p, source: src, entry: e, noPromote: noPromote, end: e.Size, tier: e.Tier, chunk: -1, ahead: readAhead{depth: 1}}
}

// Descriptor returns the value's descriptor, which may be an excerpt.
func (r *Reader) Descriptor() *wire.Descriptor { return r.entry.Descriptor }

// Select makes the reader read the given range next.
func (r *Reader) Select(span wire.Range) error {
	r.Advance(0)
	start, end, err := span.Cut(r.entry.Size)
	if err == nil {
		r.start, r.pos, r.end, r.chunk = start, start, end, -1
		r.ahead.reset(start)
		id, _, _ := r.entry.Chunk(int(start / wire.ChunkSize))
		r.moveTo(id)
	}
	return err
}

// Sequential says that the range starts where earlier reads ended, so that r reads ahead beyond it.
// Within a chunk that is in memory, the store detects that by itself.
func (r *Reader) Sequential() { r.inRun = true }

// Remaining returns the range that is still to be read. Its Length is 0 at the end.
func (r *Reader) Remaining() wire.Range { return wire.Range{Offset: r.pos, Length: r.end - r.pos} }

// Tier returns where the first byte was, once Next has been called.
func (r *Reader) Tier() wire.Tier { return r.tier }

// Missing returns the chunks that the rest of the range needs and the pool lacks,
// as far as the descriptor's excerpt goes.
func (r *Reader) Missing() (ids wire.IDs) {
	for at, end := r.pos, min(r.end, r.entry.Chunked); at < end; at = (at/wire.ChunkSize + 1) * wire.ChunkSize {
		id, size, ok := r.entry.Chunk(int(at / wire.ChunkSize))
		if !ok {
			break
		}
		from := int(at % wire.ChunkSize)
		if !r.pool.Chunk(id).Covers(from, from+int(min(end-at, uint64(size-from)))) {
			ids = ids.Add(id)
		}
	}
	return ids
}

// maxWindow is the most that Next returns at once.
const maxWindow = 1 << 20

// Next returns the next bytes of the range, at least one and at most limit, or
// io.EOF. They are valid until Advance, and the caller may change the list.
// Without Advance, the next call returns them again.
func (r *Reader) Next(ctx context.Context, limit int) ([][]byte, error) {
	if 0 < r.window.Length && r.window.Length <= limit {
		r.slices = r.window.Slices(r.slices[:0], r.pool.store.arena)
		return r.slices, nil
	}
	r.Advance(0)
	if r.pos == r.end {
		return nil, io.EOF
	}
	d, want := r.entry.Descriptor, int(min(r.end-r.pos, uint64(limit), maxWindow))
	index := int(r.pos / wire.ChunkSize)
	if _, _, ok := d.Chunk(index); (r.pos < d.Chunked && !ok) || (r.pos >= d.Chunked && len(d.Tail) == 0) {
		r.logRange()
		next, err := r.source.Describe(ctx, r.Remaining())
		if err != nil {
			return nil, err
		}
		d, r.entry.Descriptor = next, next
	}
	if r.pos >= d.Chunked {
		r.started = true
		r.slices = append(r.slices[:0], d.Tail[r.pos-d.Chunked:][:want])
		return r.slices, nil
	}
	if err := r.pinWindow(ctx, index, want); err != nil {
		r.Advance(0)
		return nil, err
	}
	r.started, r.chunk = true, index
	r.slices = r.window.Slices(r.slices[:0], r.pool.store.arena)
	return r.slices, nil
}

// Advance consumes n of the bytes that Next returned, and unpins them all.
func (r *Reader) Advance(n int) {
	s := r.pool.store
	r.pos += uint64(n)
	if r.pos == r.end {
		r.ahead.reset(r.pos)
		if n > 0 {
			r.logRange()
		}
	}
	r.window.Release(s.arena)
	if r.budgeted > 0 {
		s.budget.Reads.Give(blockBytes(r.budgeted))
		r.budgeted = 0
	}
	if r.stage != nil {
		r.stage.Close()
		r.stage = nil
	}
}

// Close unpins what Next returned, and ends the reading ahead.
func (r *Reader) Close() error {
	r.Advance(0)
	r.ahead.reset(r.pos)
	r.moveTo(wire.ChunkID{})
	return nil
}

// Stream returns an io.Reader of the rest of the range.
func (r *Reader) Stream(ctx context.Context) io.Reader { return stream{ctx, r} }

type stream struct {
	ctx context.Context
	r   *Reader
}

func (s stream) Read(p []byte) (n int, err error) {
	if len(p) == 0 {
		return 0, nil
	}
	parts, err := s.r.Next(s.ctx, len(p))
	for _, part := range parts {
		n += copy(p[n:], part)
	}
	s.r.Advance(n)
	return n, err
}

// request is one step of a read within a chunk.
type request struct {
	memory.Chunk
	index    int
	from, to int  // the window
	end      int  // where the range ends in this chunk
	arriving bool // the window is from a download, here or elsewhere
}

// maxRounds bounds how often blocks that were just brought in can be evicted
// again before they are pinned.
const maxRounds = 8

// pinWindow pins up to want bytes at the reader's position, which is in the chunk with the given
// index. Each round looks in memory, and else brings the blocks in from the disk or the source.
func (r *Reader) pinWindow(ctx context.Context, index, want int) error {
	d := r.entry.Descriptor
	id, size, _ := d.Chunk(index)
	r.moveTo(id)
	q := request{Chunk: r.pool.chunk(id, size), index: index, from: int(r.pos % wire.ChunkSize)}
	q.end = int(min(r.end-uint64(index)*wire.ChunkSize, uint64(size)))
	q.to = min(q.from+want, q.end)
	if r.chunk != index && len(r.ahead.prefetches) > 0 {
		r.ahead.enter(index, r.pool.store.opts.Now())
	}
	if f := r.ahead.current(index); f != nil && f.result.Load() != nil {
		r.learnID(&q, f.result.Load().ID)
		r.ahead.filling = f.result.Load().Tier == wire.TierOrigin
	}
	tier := wire.TierMemory
	for round := 0; r.window.Length == 0; round++ {
		if round == maxRounds {
			return errChunkGone(q.ID)
		}
		if err := r.pinMemory(ctx, &q); err != nil || r.window.Length > 0 {
			r.recordTier(tier)
			r.logHit(&q, tier)
			return err
		}
		if round == 0 {
			if !r.prefetchRest(&q) {
				q.end = q.to
			}
			r.readAhead(q, false)
		}
		err := r.bringFromDisk(ctx, &q, round > 1)
		tier = max(tier, wire.TierDisk)
		if errors.Is(err, wire.CodeNotFound) {
			tier, err = r.bringFromSource(ctx, &q)
		}
		if err != nil {
			return err
		}
		r.ahead.filling = tier == wire.TierOrigin
		// A full window from a download was there before the reader came.
		if !q.arriving || r.window.Length < q.to-q.from {
			r.ahead.waited(r.pos, tier)
		}
	}
	r.recordTier(tier)
	r.logHit(&q, tier)
	return nil
}

// recordTier remembers where the first byte came from. If the origin has just confirmed the
// descriptor, the read counts as the origin's wherever the bytes were.
func (r *Reader) recordTier(tier wire.Tier) {
	if !r.started && r.tier != wire.TierOrigin {
		r.tier = tier
	}
}

// takeBudget charges q's window to the budget. If the budget is short, it shrinks the window to one
// block and waits.
func (r *Reader) takeBudget(ctx context.Context, q *request) error {
	count, budget := memory.MostPinned(q.Size, q.from, q.to), r.pool.store.budget.Reads
	if !budget.Try(blockBytes(count)) {
		q.to = min(q.to, (q.from/wire.BlockSize+1)*wire.BlockSize)
		count = memory.MostPinned(q.Size, q.from, q.to)
		if err := budget.Take(ctx, blockBytes(count)); err != nil {
			return unavailable("waiting for other readers", err)
		}
	}
	r.budgeted = count
	return nil
}

func (r *Reader) pinMemory(ctx context.Context, q *request) error {
	if err := r.takeBudget(ctx, q); err != nil {
		return err
	}
	use := memory.FirstRead
	switch {
	case r.noPromote:
		use = memory.NoUse
	case r.chunk == q.index:
		use = memory.LaterRead
	}
	sequential := r.pool.chunkShard(q.Chunk).PinChunk(q.Chunk, q.from, q.to, use, &r.window)
	if r.window.Length == 0 {
		r.pinFromOtherPool(q)
	}
	if r.window.Length == 0 {
		r.Advance(0)
		return nil
	}
	r.readAhead(*q, sequential)
	return nil
}

// bringFromDisk loads the range's blocks into memory. If they are not to be
// promoted, or there is no room, it reads just the window and pins that.
func (r *Reader) bringFromDisk(ctx context.Context, q *request, direct bool) error {
	p := r.pool
	if _, size := p.findOnDisk(q.ID); size != q.Size {
		return wire.CodeNotFound
	}
	arrival := memory.Arrival{From: q.from}
	if !r.noPromote && !direct {
		if loaded, err := p.load(ctx, q.Chunk, q.from, q.end, arrival); loaded || err != nil {
			return err
		}
	}
	if err := r.takeBudget(ctx, q); err != nil {
		return err
	}
	first := q.from / wire.BlockSize
	part := memory.Part{Chunk: q.Chunk, First: first, Blocks: p.store.alloc(wire.Blocks(q.to) - first)}
	defer part.Release(p.store.arena)
	if err := p.readPart(ctx, &part); err != nil {
		r.Advance(0)
		return err
	}
	r.pinPart(&part, q)
	if !r.noPromote {
		// The shard has to see this read, or the next one would pass for a second use.
		var seen memory.Pinned
		p.chunkShard(q.Chunk).Cache(part, arrival)
		p.chunkShard(q.Chunk).PinChunk(q.Chunk, q.from, q.to, memory.LaterRead, &seen)
		seen.Release(p.store.arena)
		p.adoptOnDisk(ctx, q.ID)
		if p.chunkShard(q.Chunk).Presence(q.Chunk, nil).Size == 0 && q.from == 0 {
			p.disk().UseChunk(q.ID) // memory had no room, so it could not pass the use on
		}
	}
	return nil
}

func (r *Reader) pinPart(part *memory.Part, q *request) {
	base := part.First * wire.BlockSize
	r.window.Pin(r.pool.store.arena, part.Blocks, q.from-base, min(q.to-base, len(part.Blocks)*wire.BlockSize))
}

func (r *Reader) bringFromSource(ctx context.Context, q *request) (wire.Tier, error) {
	f, err := r.source.Fetch(ctx, r.need(q, q.from, q.end))
	if err != nil {
		return 0, err
	}
	r.learnID(q, f.ID)
	q.arriving = f.Download != nil || (f.Stage != nil && f.Stage.part.Sums == nil)
	if f.Download != nil {
		return f.Tier, r.pinDownload(ctx, f.Download, q)
	}
	r.stage = f.Stage
	if f.Stage == nil {
		return f.Tier, nil
	}
	if f.Stage.part.Size != q.Size {
		return 0, errChunkGone(q.ID)
	}
	r.pinPart(&f.Stage.part, q)
	return f.Tier, nil
}

func (r *Reader) pinDownload(ctx context.Context, d *Download, q *request) error {
	if err := r.takeBudget(ctx, q); err != nil {
		return err
	}
	d.pin(q.from, q.to, &r.window)
	if r.window.Length == 0 { // it has finished meanwhile
		r.Advance(0)
	}
	return nil
}

// learnID records the ID of q's chunk, which the descriptor of a value from an origin may lack.
func (r *Reader) learnID(q *request, id wire.ChunkID) {
	if d := r.entry.Descriptor; id != q.ID {
		q.ID = id
		copy(d.IDs[(q.index-d.First)*wire.IDSize:], id[:])
	}
}

func (r *Reader) need(q *request, from, to int) Need {
	first := from / wire.BlockSize
	filling := r.ahead.filling || q.ID == wire.ChunkID{}
	return Need{Index: q.index, ID: q.ID, Size: q.Size, First: first, Count: wire.Blocks(to) - first, filling: filling}
}
