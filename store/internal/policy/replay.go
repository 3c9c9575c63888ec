package policy

import (
	"errors"
	"fmt"
	"iter"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
)

const (
	maxReplayEntries = 1 << 28
	// replayWeight is what each key weighs. Only tinylfu can tell: at this
	// weight its sketch is not short of room.
	replayWeight = 4096
	// replayBytes covers a key, a ghost and their buckets.
	replayBytes = 128
)

// Hits is what a replay found in the cache.
type Hits struct {
	Requests int
	Bytes    int64
}

// Replay counts the hits of a trace in a cache of so many entries, empty at first.
func Replay(c Config, entries int, trace iter.Seq[uint64]) (hits int, err error) {
	if entries < 1 || entries > maxReplayEntries {
		return 0, fmt.Errorf("cannot replay with %d entries: use 1 to %d", entries, maxReplayEntries)
	}
	r := replay{capacity: int64(entries) * replayWeight, unit: 1, entries: entries}
	found, err := r.run(c, func(yield func(uint64, int64) bool) {
		for key := range trace {
			if !yield(key, replayWeight) {
				return
			}
		}
	})
	return found.Requests, err
}

// ReplayBytes is Replay for keys with sizes, which it goes through twice. A key
// whose size has changed is a new value, and so a miss.
func ReplayBytes(c Config, capacity int64, trace iter.Seq2[uint64, int64]) (Hits, error) {
	if capacity < 1 {
		return Hits{}, fmt.Errorf("cannot replay with %d bytes: use at least 1", capacity)
	}
	r := replay{capacity: capacity, unit: 1}
	for _, size := range trace {
		if size < 1 {
			return Hits{}, fmt.Errorf("cannot replay a value of %d bytes: use at least 1", size)
		}
		if size <= capacity {
			r.unit = max(r.unit, size/table.MaxWeight+1)
		}
		r.entries = min(r.entries+1, maxReplayEntries)
	}
	return r.run(c, trace)
}

// replay is a cache of keys and their sizes.
type replay struct {
	capacity, used int64
	unit           int64 // the bytes that weigh 1
	entries        int   // at most
	t              *table.Table
	policy         Policy
}

func (r *replay) run(c Config, trace iter.Seq2[uint64, int64]) (hits Hits, err error) {
	a, err := arena.New(r.entries*replayBytes/arena.BlockSize+8, false)
	if err != nil {
		return hits, err
	}
	r.t = table.New(a)
	defer func() {
		r.t.Close()
		err = errors.Join(err, a.Close())
	}()
	r.policy, err = New(c, r.t, r.capacity/r.unit)
	if err != nil {
		return hits, err
	}
	for key, size := range trace {
		if r.access(key, size) {
			hits.Requests++
			hits.Bytes += size
		}
	}
	return hits, nil
}

func (r *replay) size(ref table.Ref) *int64 { return arena.As[int64](r.t.Data(ref)) }

func (r *replay) access(key uint64, size int64) (hit bool) {
	if ref := r.t.Find(key); ref != 0 && !r.t.Node(ref).Ghost() {
		if *r.size(ref) == size {
			r.policy.Hit(ref)
			return true
		}
		r.used -= *r.size(ref)
		r.t.Remove(ref)
	}
	if size > r.capacity {
		return false
	}
	weight := max(size/r.unit, 1)
	r.policy.Miss(key, weight)
	for r.used > r.capacity-size {
		victim := r.policy.Victim()
		r.used -= *r.size(victim)
		r.policy.Evict(victim)
	}
	ref := r.t.Add(key, table.ShapeFor(8, false), weight)
	*r.size(ref) = size
	r.used += size
	r.policy.Insert(ref)
	return false
}
