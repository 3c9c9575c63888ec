package policy

import "github.com/elcache/elcache/store/internal/table"

// ARC's lists: entries seen once and more than once, and the ghosts of each.
const (
	arcT1 table.List = iota + 1
	arcT2
	arcB1
	arcB2
)

// arc is the Adaptive Replacement Cache of Megiddo and Modha (FAST 2003), with
// weights in place of page counts.
type arc struct {
	base
	p     float64    // the weight that T1 should have
	ghost table.List // the list that had the incoming entry's ghost, if any
}

func newARC(_ Config, t Entries, capacity int64) Policy {
	return &arc{base: newBase(t, capacity, arcT2)}
}

func (a *arc) Miss(hash uint64, _ int64) {
	a.ghost = table.NoList
	r := a.t.FindGhost(hash)
	if r == 0 {
		return
	}
	n := a.t.Info(r)
	a.ghost = n.List
	w, b1, b2 := float64(n.Weight), float64(max(a.t.Weight(arcB1), 1)), float64(max(a.t.Weight(arcB2), 1))
	if a.ghost == arcB1 {
		a.p = min(a.p+w*max(b2/b1, 1), float64(a.size()))
	} else {
		a.p = max(a.p-w*max(b1/b2, 1), 0)
	}
	a.t.Remove(r)
}

func (a *arc) Insert(r table.Ref) {
	t := &a.t
	if a.ghost == table.NoList {
		t.PushFront(arcT1, r)
	} else {
		t.PushFront(arcT2, r)
	}
	a.ghost = table.NoList
	size := a.size()
	for t.Weight(arcT1)+t.Weight(arcB1) > size && t.Count(arcB1) > 0 {
		a.forget(arcB1)
	}
	for t.Weight(arcT1)+t.Weight(arcT2)+t.Weight(arcB1)+t.Weight(arcB2) > 2*size && t.Count(arcB2) > 0 {
		a.forget(arcB2)
	}
}

func (a *arc) Hit(r table.Ref) { a.t.PushFront(arcT2, r) }

func (a *arc) Victim() table.Ref {
	a.markFull()
	if t1 := float64(a.t.Weight(arcT1)); t1 > a.p || (a.ghost == arcB2 && t1 == a.p) {
		return a.coldest(arcT1, arcT2)
	}
	return a.coldest(arcT2, arcT1)
}

func (a *arc) Evict(r table.Ref) {
	if a.t.Info(r).List == arcT1 {
		a.t.MakeGhost(r, arcB1)
	} else {
		a.t.MakeGhost(r, arcB2)
	}
}

func (a *arc) Forget() bool { return a.forget(arcB1) || a.forget(arcB2) }

func (a *arc) Proven(l table.List) bool { return l == arcT2 }
func (a *arc) Restore(r table.Ref)      { a.Hit(r) }
