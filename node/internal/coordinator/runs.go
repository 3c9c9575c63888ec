package coordinator

import (
	"sync"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A run deserves read-ahead once it has had this many reads and bytes.
const (
	runReads = 2
	runBytes = 256 << 10
)

// runs notices sequential readers of an origin's objects. The store sees only the
// runs within one chunk that it holds, and so misses those who read whole chunks
// or a peer's. Runs that share a slot only lose some read-ahead.
type runs struct {
	mu    sync.Mutex
	slots [256]run
}

type run struct{ end, reads, bytes uint64 }

// sequential notes a read, and reports whether it goes on with a run.
func (r *runs) sequential(k store.Key, span wire.Range) bool {
	const spread = 0x9E3779B97F4A7C15
	start, end := k.Point()+span.Offset*spread, k.Point()+(span.Offset+span.Length)*spread
	r.mu.Lock()
	defer r.mu.Unlock()
	before := r.slots[start>>56]
	if before.end != start {
		before = run{}
	}
	r.slots[end>>56] = run{end, before.reads + 1, before.bytes + span.Length}
	return before.reads >= runReads && before.bytes >= runBytes
}
