package store

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// The chunks of a value that was replaced, deleted or has expired leave memory as soon as
// nobody is reading it. Until then they are only the first to be evicted.

const (
	// A read that has just looked the value up has this long to reach its first chunk.
	replacedGrace = 2 * time.Second
	// On a lone node that step takes no round trip, so the grace period also ends once this much
	// more has been replaced. The memory is then reused while it is still in the CPU's cache.
	replacedBytes = 16 << 20
	// A reader on another node has this long to come back for a further chunk.
	remoteReaderGap = 8 * time.Second

	// Beyond these bounds, replaced chunks wait for their eviction.
	maxReplacedIDBytes = 2 << 20
	maxReadChunks      = 1 << 14
)

// replaced is the chunks that one value has left behind.
type replaced struct {
	pool  *Pool
	ids   wire.IDs
	bytes int64 // in memory
	at    time.Duration
}

func (r *replaced) cost() int { return len(r.ids) + 64 }

// reading counts the readers of a chunk.
type reading struct {
	readers int
	until   time.Duration // when it is forgotten, even if a reader was never closed
}

// reclaimer frees the memory of replaced values.
type reclaimer struct {
	inCluster atomic.Pointer[func() bool]

	mu        sync.Mutex
	recent    []replaced // within their grace period, oldest first
	bytes     int64      // of recent
	read      []replaced // past their grace period, and still being read
	cost      int        // of both lists
	chunks    map[wire.ChunkID]reading
	untracked time.Duration // chunks was full, so until this time any chunk may have a reader
}

// SetInCluster gives the store a way to ask whether other nodes may be reading its
// values. It then keeps the chunks of a replaced value for some seconds longer.
//
// Node only.
func (s *Store) SetInCluster(is func() bool) { s.reclaimer.inCluster.Store(&is) }

func (c *reclaimer) alone() bool {
	is := c.inCluster.Load()
	return is == nil || !(*is)()
}

// moveReader records that a reader has gone from one chunk to another. Either ID may be zero.
func (s *Store) moveReader(from, to wire.ChunkID) {
	c, now, alone := &s.reclaimer, s.uptime(), s.reclaimer.alone()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch r := c.chunks[from]; {
	case r.readers > 1:
		c.chunks[from] = reading{r.readers - 1, r.until}
	case r.readers == 1 && alone:
		delete(c.chunks, from)
	case r.readers == 1:
		c.chunks[from] = reading{until: now + remoteReaderGap}
	}
	switch r, known := c.chunks[to]; {
	case to == wire.ChunkID{}:
	case known || len(c.chunks) < maxReadChunks:
		c.chunks[to] = reading{r.readers + 1, now + budget.MaxWait}
	default:
		c.untracked = now + remoteReaderGap
	}
}

// moveTo keeps the value in memory, should it be replaced while r is at the given chunk.
func (r *Reader) moveTo(id wire.ChunkID) {
	if id != r.at {
		r.pool.store.moveReader(r.at, id)
		r.at = id
	}
}

func (c *reclaimer) isRead(ids wire.IDs, now time.Duration) bool {
	for i := 0; i < ids.Len() && len(c.chunks) > 0; i++ {
		if c.chunks[ids.At(i)].until > now {
			return true
		}
	}
	return c.untracked > now
}

// addReplaced starts the grace period of chunks that have just been cooled. inMemory is the memory
// that they take.
func (p *Pool) addReplaced(ids wire.IDs, inMemory int64) {
	c, now, alone := &p.store.reclaimer, p.store.uptime(), p.store.reclaimer.alone()
	r := replaced{p, bytes.Clone(ids), inMemory, now}
	var unread []replaced
	c.mu.Lock()
	if c.cost < maxReplacedIDBytes {
		c.recent, c.bytes, c.cost = append(c.recent, r), c.bytes+r.bytes, c.cost+r.cost()
	}
	for alone && len(c.recent) > 0 && c.bytes-c.recent[0].bytes >= replacedBytes {
		unread = c.endGrace(unread, now)
	}
	c.mu.Unlock()
	dropReplaced(unread)
}

// endGrace ends the oldest grace, and adds that value to unread unless it is being read.
func (c *reclaimer) endGrace(unread []replaced, now time.Duration) []replaced {
	r := c.recent[0]
	c.recent[0] = replaced{}
	c.recent, c.bytes = c.recent[1:], c.bytes-r.bytes
	if c.isRead(r.ids, now) {
		c.read = append(c.read, r)
		return unread
	}
	c.cost -= r.cost()
	return append(unread, r)
}

// reclaimReplaced frees the replaced values whose grace and whose reads are over.
func (s *Store) reclaimReplaced() {
	c, now := &s.reclaimer, s.uptime()
	var unread []replaced
	c.mu.Lock()
	for id, r := range c.chunks {
		if r.until <= now {
			delete(c.chunks, id)
		}
	}
	c.read = slices.DeleteFunc(c.read, func(r replaced) bool {
		if c.isRead(r.ids, now) {
			return false
		}
		unread, c.cost = append(unread, r), c.cost-r.cost()
		return true
	})
	for len(c.recent) > 0 && now-c.recent[0].at >= replacedGrace {
		unread = c.endGrace(unread, now)
	}
	c.mu.Unlock()
	dropReplaced(unread)
}

func dropReplaced(values []replaced) {
	for _, v := range values {
		for i := range v.ids.Len() {
			c := v.pool.chunk(v.ids.At(i), 0)
			v.pool.chunkShard(c).DropReplaced(c)
		}
	}
}
