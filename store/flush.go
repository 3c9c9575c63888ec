package store

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

const (
	chunkWriters = 4
	upkeepPeriod = 250 * time.Millisecond
)

// flusher is the store's background work: sweeping dirty data to the disk,
// syncing it, and reclaiming what has expired. Records and chunks are swept
// apart, so that neither waits for the other's I/O.
type flusher struct {
	store         *Store
	writeBudget   writeBudget
	records       chan struct{} // a signal asks for a sweep of the records
	chunks        chan struct{} // a signal asks for a sweep of the chunks
	due           chan struct{} // a timed sweep is done and wants a sync
	queue         chan chunkWrite
	sweepers      sync.WaitGroup
	writers       sync.WaitGroup
	dirtySequence atomic.Uint64 // see memory.ChunkWrite
	unwritten     atomic.Uint64 // entries that the disk failed to take
}

type chunkWrite struct {
	pool *Pool
	memory.ChunkWrite
}

func (f *flusher) init(s *Store) {
	f.store = s
	f.writeBudget.init(s.opts.DailyWrites, s.opts.Now)
	f.records, f.chunks, f.due = make(chan struct{}, 1), make(chan struct{}, 1), make(chan struct{}, 1)
	f.queue = make(chan chunkWrite)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (f *flusher) kick() {
	signal(f.records)
	signal(f.chunks)
}

func (f *flusher) start() {
	s := f.store
	f.sweepers.Go(func() { f.every(upkeepPeriod, nil, func(bool) { f.expire() }) })
	round := 0
	f.sweepers.Go(func() { f.every(upkeepPeriod, nil, func(bool) { round++; s.freeUnused(round) }) })
	if s.tier == nil {
		return
	}
	f.sweepers.Go(func() { f.every(upkeepPeriod, nil, func(bool) { s.tier.Maintain(s.ctx) }) })
	period := max(s.opts.SyncDelay/memory.TicksPerDelay, time.Millisecond)
	f.sweepers.Go(func() { f.every(period, f.records, f.sweepRecords) })
	f.sweepers.Go(func() { f.every(period, f.chunks, func(bool) { f.sweepChunks(memory.Timed) }) })
	// The tier logs a failed sync and reports it through Health.
	f.sweepers.Go(func() { f.every(period, f.due, func(bool) { _ = s.tier.Sync(s.ctx) }) })
	for range chunkWriters {
		f.writers.Go(f.writeChunks)
	}
}

// every calls do once a period and on each kick, until the store closes.
func (f *flusher) every(period time.Duration, kicks <-chan struct{}, do func(timed bool)) {
	tick := time.NewTicker(period)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			do(true)
		case <-kicks:
			do(false)
		case <-f.store.ctx.Done():
			return
		}
	}
}

// stop writes out everything that is dirty.
func (f *flusher) stop() {
	f.sweepers.Wait()
	if f.store.tier != nil {
		f.sweepChunks(memory.Final)
	}
	close(f.queue)
	f.writers.Wait()
	if f.store.tier != nil {
		f.sweep(memory.Final)
	}
}

func (f *flusher) sweepRecords(timed bool) {
	if !timed {
		f.sweep(memory.Kicked)
		return
	}
	f.sweep(memory.Timed)
	signal(f.chunks) // the tick has aged the dirty chunks too
	signal(f.due)
}

func (f *flusher) sweep(why memory.SweepReason) {
	for _, part := range f.store.partitions {
		for _, shard := range part.shards {
			if why == memory.Timed {
				shard.Tick()
			}
			shard.Sweep(why, f)
		}
	}
	for _, part := range f.store.partitions {
		f.store.chargeIndexes(part)
	}
}

// sweepChunks writes dirty chunks in the order that they came, since that is
// how the disk's policy learns the order of the requests.
func (f *flusher) sweepChunks(why memory.SweepReason) {
	var all []chunkWrite
	for _, part := range f.store.partitions {
		for _, shard := range part.shards {
			for _, c := range shard.StartChunkWrites(nil, why, f) {
				all = append(all, chunkWrite{f.store.poolOf(part, c.Space), c})
			}
		}
	}
	slices.SortFunc(all, func(a, b chunkWrite) int { return cmp.Compare(a.Sequence, b.Sequence) })
	for _, c := range all {
		f.queue <- c
	}
}

// writeChunks writes the chunks that the sweeps queue. It does not use the store's context, so that
// Close can still write everything out. The disk bounds its own waits.
func (f *flusher) writeChunks() {
	for c := range f.queue {
		err := c.pool.persist(context.Background(), c.ID)
		if err != nil {
			f.unwritten.Add(1)
		}
		c.pool.chunkShard(c.Chunk).ChunkWritten(c.Chunk, err == nil)
	}
}

// Admit implements memory.Writer.
func (f *flusher) Admit(bytes int64, warm bool) bool { return f.writeBudget.admit(bytes, warm) }

// Reserve implements memory.Writer.
func (f *flusher) Reserve(space *disk.Space, n int) bool {
	err := space.Reserve(context.Background(), n)
	if err != nil {
		f.unwritten.Add(1)
	}
	return err == nil
}

// requestWriter is the memory.Writer of a request that waits for its write. It ignores the daily
// write budget, and keeps the error for the request.
type requestWriter struct {
	ctx context.Context
	err error
}

func (*requestWriter) Admit(int64, bool) bool { return true }

func (w *requestWriter) Reserve(space *disk.Space, n int) bool {
	w.err = space.Reserve(w.ctx, n)
	return w.err == nil
}

// expire removes expired records, cools their chunks, and ends the pins whose time is up.
func (f *flusher) expire() {
	s := f.store
	cool := func(key []byte, ids wire.IDs) { s.Pool(key).Cool(ids) }
	for _, part := range s.partitions {
		for _, shard := range part.shards {
			shard.ExpirePins(s.uptime())
			for more := true; more && s.ctx.Err() == nil; {
				more = shard.Expire(s.nowMillis(), cool)
			}
		}
	}
}
