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

// Replay counts the hits of a trace in a cache of so many entries, empty at first.
func Replay(c Config, entries int, trace iter.Seq[uint64]) (hits int, err error) {
	if entries < 1 || entries > maxReplayEntries {
		return 0, fmt.Errorf("cannot replay with %d entries: use 1 to %d", entries, maxReplayEntries)
	}
	a, err := arena.New(entries*replayBytes/arena.BlockSize+4, false)
	if err != nil {
		return 0, err
	}
	t := table.New(a)
	defer func() {
		t.Close()
		err = errors.Join(err, a.Close())
	}()
	p, err := New(c, t, int64(entries)*replayWeight)
	if err != nil {
		return 0, err
	}
	shape, room := table.ShapeFor(0, false), entries
	for key := range trace {
		if r := t.Find(key); r != 0 && !t.Node(r).Ghost() {
			p.Hit(r)
			hits++
			continue
		}
		p.Miss(key, replayWeight)
		if room == 0 {
			p.Evict(p.Victim())
		} else {
			room--
		}
		p.Insert(t.Add(key, shape, replayWeight))
	}
	return hits, nil
}
