package coordinator

import (
	"sync"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	// A run deserves read-ahead once it has had this many reads and bytes.
	runReads = 2
	runBytes = 256 << 10
	// runLead is how far ahead of a run its chunks are fetched, at the pace it has had.
	runLead = 2 * time.Second
	// runSlack is how far out of order the whole chunks of one long read may come.
	runSlack = 4 * wire.ChunkSize
)

// runs notices those who read an origin's object in a series of requests. The store sees
// only the runs within one chunk that it holds, and so misses those who read whole chunks
// or a peer's. A run that is pushed out of the table only loses some read-ahead.
type runs struct {
	mu   sync.Mutex
	sets [64][8]run
}

type run struct {
	point        uint64 // of the key
	end, fetched uint64 // how far it has read, and how far has been read ahead
	reads, bytes uint64
	began, last  time.Time
}

// note notes a read, and returns the range that is now to be read ahead, of at most depth
// chunks. continued says that the client calls it a piece of a longer read.
func (rs *runs) note(k store.Key, span wire.Range, continued bool, depth int, now time.Time) wire.Range {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.find(k.Point(), span.Offset, continued && span.Length == wire.ChunkSize)
	if r.reads == 0 {
		r.began = now
	}
	established := r.reads >= runReads && r.bytes >= runBytes
	r.end, r.reads, r.bytes, r.last = max(r.end, span.Offset+span.Length), r.reads+1, r.bytes+span.Length, now
	if !established {
		return wire.Range{}
	}
	// A run that stops wastes at most twice what it has read, beyond the least.
	lead := min(2*float64(r.bytes), float64(r.bytes)*runLead.Seconds()/max(now.Sub(r.began).Seconds(), 1e-3))
	chunks := min(max(int(lead/wire.ChunkSize), 2), depth)
	from, to := max(r.fetched, r.end), uint64(wire.Chunks(r.end)+chunks)*wire.ChunkSize
	if to <= from {
		return wire.Range{}
	}
	r.fetched = to
	return wire.Range{Offset: from, Length: to - from}
}

// putOff has the end of a range that note has returned, which may be empty, returned again
// at the run's next read.
func (rs *runs) putOff(k store.Key, left wire.Range) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	set := &rs.sets[k.Point()%uint64(len(rs.sets))]
	for i := range set {
		if r := &set[i]; r.point == k.Point() && r.fetched == left.Offset+left.Length {
			r.fetched = left.Offset
		}
	}
}

// find returns the run that a read at offset goes on with, or else a new one.
func (rs *runs) find(point, offset uint64, continued bool) *run {
	set := &rs.sets[point%uint64(len(rs.sets))]
	oldest := &set[0]
	for i := range set {
		r := &set[i]
		if r.point == point && (r.end == offset || (continued && max(r.end, offset)-min(r.end, offset) <= runSlack)) {
			return r
		}
		if r.last.Before(oldest.last) {
			oldest = r
		}
	}
	*oldest = run{point: point}
	return oldest
}
