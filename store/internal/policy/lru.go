package policy

import "github.com/elcache/elcache/store/internal/table"

// LRU's one order is cut in two at the insertion point.
const (
	lruCold table.List = iota + 1
	lruWarm
)

// lru evicts the least recently used entry. A new entry starts part of the way
// down, and reaches the warm end only by being used.
type lru struct {
	base
	point float64 // the share of the weight that is warmer than a new entry
}

func newLRU(c Config, t Entries, capacity int64) Policy {
	return &lru{base: newBase(t, capacity, lruWarm), point: c.InsertionPoint}
}

func (l *lru) Insert(r table.Ref) {
	if l.point > 0 {
		l.moveCut()
	}
	l.t.PushFront(lruCold, r)
}

func (l *lru) Hit(r table.Ref) {
	if l.point == 0 {
		l.t.PushFront(lruCold, r)
		return
	}
	l.t.PushFront(lruWarm, r)
	l.moveCut()
}

// moveCut brings the cut back to the insertion point, and keeps the order.
func (l *lru) moveCut() {
	t, limit := &l.t, int64(l.point*float64(l.resident()))
	l.spill(lruWarm, lruCold, limit)
	for range maxMoves {
		r := t.Front(lruCold)
		if r == 0 || t.Weight(lruWarm)+t.Info(r).Weight > limit {
			return
		}
		t.PushBack(lruWarm, r)
	}
}

func (l *lru) Victim() table.Ref { return l.coldest(lruCold, lruWarm) }

func (l *lru) Proven(list table.List) bool { return list == lruWarm }
func (l *lru) Restore(r table.Ref)         { l.Hit(r) }
