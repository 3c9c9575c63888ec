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

// runs detects clients that read an origin's object in a series of sequential requests, called a
// run. The store detects runs only within a chunk that it has, so it misses clients that read whole
// chunks or a peer's chunks. The table is a set-associative cache: a run that is pushed out only
// loses some read-ahead.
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

// record records a read, and returns the range that should now be read ahead, of at most depth
// chunks. continued says that the client has marked the read as part of a longer one.
func (rs *runs) record(k store.Key, span wire.Range, continued bool, depth int, now time.Time) wire.Range {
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
	// Read at most twice as far ahead as the run has come, but at least two chunks. That bounds the
	// waste if the run stops.
	lead := min(2*float64(r.bytes), float64(r.bytes)*runLead.Seconds()/max(now.Sub(r.began).Seconds(), 1e-3))
	chunks := min(max(int(lead/wire.ChunkSize), 2), depth)
	from, to := max(r.fetched, r.end), uint64(wire.Chunks(r.end)+chunks)*wire.ChunkSize
	if to <= from {
		return wire.Range{}
	}
	r.fetched = to
	return wire.Range{Offset: from, Length: to - from}
}

// postpone takes back the end of a range that record has returned, because it could not be read ahead
// now. The run's next read returns it again. left may be empty.
func (rs *runs) postpone(k store.Key, left wire.Range) {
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
