package store

import (
	"context"
	"errors"
	"iter"
	"math/bits"
	"time"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// saveHotSet hands each space the list of what is to be loaded after a restart. Shards
// take turns, so that a list which is cut short still has the warmest of each.
func (s *Store) saveHotSet() {
	lists := make([]disk.HotList, len(s.spaces))
	type turn struct {
		part *partition
		next func() (memory.Space, disk.Hot, bool)
	}
	var turns []turn
	for _, part := range s.partitions {
		for _, shard := range part.shards {
			next, stop := iter.Pull2(shard.Hot())
			defer stop()
			turns = append(turns, turn{part, next})
		}
	}
	for full, more := 0, true; more && full < len(lists); {
		more = false
		for _, t := range turns {
			i, h, ok := t.next()
			more = more || ok
			if !ok || len(lists[i]) >= s.spaces[i].HotBytes() {
				continue
			}
			if h.Blocks != 0 {
				h.Pool = poolMark(s.poolOf(t.part, i))
			}
			lists[i] = lists[i].Add(h)
			if len(lists[i]) >= s.spaces[i].HotBytes() {
				full++
			}
		}
	}
	for i, sp := range s.spaces {
		sp.SetHot(lists[i])
	}
}

const (
	// reloadBlocks is the most that one read of the reload takes.
	reloadBlocks = 16
	// Once the reload has worked for reloadWorkTime, it rests for as long as it has worked.
	reloadWorkTime = 10 * time.Millisecond
)

// reloader brings the last run's hot set back into memory, one read at a time.
type reloader struct {
	store   *Store
	rested  time.Time // when it last rested
	entries int
	bytes   int64
}

func (s *Store) startReload() {
	if !s.opts.Reload {
		return
	}
	var lists []disk.HotList
	for _, sp := range s.spaces {
		lists = append(lists, sp.TakeHot())
	}
	s.background.Go(func() { (&reloader{store: s, rested: time.Now()}).run(s.ctx, lists) })
}

func (l *reloader) run(ctx context.Context, lists []disk.HotList) {
	began, log := time.Now(), l.store.opts.Logger
	for more := true; more; {
		more = false
		for i := range lists {
			h, rest, ok := lists[i].Next()
			if !ok {
				continue
			}
			lists[i], more = rest, true
			err := l.load(ctx, memory.Space(i), h)
			switch {
			case ctx.Err() != nil:
				return
			case err != nil && !errors.Is(err, disk.ErrGone) && !errors.Is(err, wire.CodeNotFound):
				log.Warn("loading the hot set into memory broke off", "entries", l.entries, "error", err)
				return
			}
		}
	}
	if l.entries > 0 {
		log.Info("loaded the hot set into memory", "entries", l.entries, "bytes", l.bytes, "took", time.Since(began).Round(time.Millisecond))
	}
}

func (l *reloader) load(ctx context.Context, space memory.Space, h disk.Hot) error {
	if h.Blocks == 0 {
		return l.loadRecord(ctx, space, h.Hash)
	}
	return l.loadChunk(ctx, space, h)
}

// read runs a read of so many bytes within the budget, and leaves the disk to requests
// for half of the time.
func (l *reloader) read(ctx context.Context, bytes int64, do func() error) error {
	if worked := time.Since(l.rested); worked >= reloadWorkTime {
		select {
		case <-time.After(min(worked, time.Second)):
		case <-ctx.Done():
		}
		l.rested = time.Now()
	}
	reads := l.store.budget.Reads
	if err := reads.Take(ctx, bytes); err != nil {
		return err
	}
	defer reads.Give(bytes)
	return do()
}

func (l *reloader) loadRecord(ctx context.Context, space memory.Space, hash uint64) error {
	s, sp := l.store, l.store.spaces[space]
	loc, ok := sp.Locate(hash)
	if !ok {
		return nil
	}
	return l.read(ctx, int64(loc.Len()), func() error {
		key, encoded, err := sp.Read(ctx, loc)
		if err != nil {
			return err
		}
		var d wire.Descriptor
		if err := d.Parse(encoded); err != nil {
			return err
		}
		k, now := s.Key(key), s.nowMillis()
		if k.key.Space == space && d.Whole() && !expired(&d, now) && k.shard().ReloadRecord(k.key, &d, loc, now) {
			l.entries, l.bytes = l.entries+1, l.bytes+int64(len(encoded))
		}
		return nil
	})
}

func (l *reloader) loadChunk(ctx context.Context, space memory.Space, h disk.Hot) error {
	p := l.store.hotPool(space, h.Pool)
	c := p.chunk(h.ID, p.onDisk(h.ID))
	shard, before := p.chunkShard(c), l.bytes
	for wanted := h.Blocks & (1<<wire.Blocks(c.Size) - 1); ; {
		wanted &^= shard.Presence(c, nil).Blocks
		first := bits.TrailingZeros64(wanted)
		count := min(bits.TrailingZeros64(^(wanted >> first)), reloadBlocks)
		if wanted == 0 || !shard.HasFree(count) {
			break
		}
		wanted &^= (1<<count - 1) << first
		err := l.read(ctx, blockBytes(count), func() error {
			part := memory.Part{Chunk: c, First: first, Blocks: p.store.alloc(count)}
			defer part.Release(p.store.arena)
			err := p.readPart(ctx, &part)
			if err == nil && shard.ReloadPart(part) {
				l.bytes += int64(min(c.Size-first*wire.BlockSize, count*wire.BlockSize))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if l.bytes > before {
		l.entries++
	}
	return nil
}

// poolMark identifies a pool in a hot list. The space alone does not, since pools with memory of
// their own may share a space.
func poolMark(p *Pool) uint32 { return uint32(wire.KeyPoint([]byte(p.prefix))) }

// hotPool returns the pool with the given mark, or if the pools have changed, another of that space.
func (s *Store) hotPool(space memory.Space, mark uint32) *Pool {
	for _, p := range s.pools {
		if p.space == space && poolMark(p) == mark {
			return p
		}
	}
	return s.poolOf(nil, space)
}
