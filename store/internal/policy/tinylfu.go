package policy

import "github.com/elcache/elcache/store/internal/table"

// W-TinyLFU's lists: new entries, then the two segments of the main cache.
const (
	lfuWindow table.List = iota + 1
	lfuProbation
	lfuProtected
)

// tinyLFU is the W-TinyLFU of Einziger, Friedman and Manes (2017): an LRU
// window of 1% of the size, and a segmented LRU of which 80% is protected. An
// entry that leaves the window displaces one of the main cache only if it has
// been asked for more often.
type tinyLFU struct {
	base
	sketch sketch
}

func newTinyLFU(_ Config, t Entries, capacity int64) Policy {
	return &tinyLFU{base: newBase(t, capacity, lfuProtected), sketch: newSketch(capacity / 100)}
}

func (w *tinyLFU) Miss(hash uint64, _ int64) { w.sketch.add(hash, w.t.Len()) }

// Insert lets the window overflow only into room that the main cache has never
// had or has lost. Memory is freed a block at a time, so many insertions may
// follow one run of evictions, and they must all face Victim's comparison.
func (w *tinyLFU) Insert(r table.Ref) {
	t := &w.t
	t.PushFront(lfuWindow, r)
	for range maxMoves {
		oldest := t.Back(lfuWindow)
		weight := t.Info(oldest).Weight
		if t.Weight(lfuWindow)-weight <= w.windowSize() ||
			t.Weight(lfuProbation)+t.Weight(lfuProtected)+weight > w.full-w.windowSize() {
			return
		}
		t.PushFront(lfuProbation, oldest)
	}
}

func (w *tinyLFU) windowSize() int64 { return w.full / 100 }

func (w *tinyLFU) Hit(r table.Ref) {
	n := w.t.Info(r)
	w.sketch.add(n.Hash, w.t.Len())
	if n.List == lfuProbation {
		w.t.PushFront(lfuProtected, r)
		w.demote()
	} else {
		w.t.PushFront(n.List, r)
	}
}

func (w *tinyLFU) demote() { w.spill(lfuProtected, lfuProbation, (w.size()-w.windowSize())*4/5) }

func (w *tinyLFU) Victim() table.Ref {
	t := &w.t
	w.markFull()
	w.demote()
	victim := w.coldest(lfuProbation, lfuProtected)
	if victim != 0 && t.Weight(lfuWindow) <= w.windowSize() {
		return victim
	}
	candidate := t.Coldest(lfuWindow)
	switch {
	case candidate == 0:
		return victim
	case victim == 0 || w.sketch.count(t.Info(candidate).Hash) <= w.sketch.count(t.Info(victim).Hash):
		return candidate
	}
	t.PushFront(lfuProbation, candidate)
	return victim
}

func (w *tinyLFU) Proven(l table.List) bool { return l == lfuProtected }

func (w *tinyLFU) Restore(r table.Ref) {
	w.Miss(w.t.Info(r).Hash, 0)
	w.t.PushFront(lfuProbation, r)
	w.Hit(r)
}
