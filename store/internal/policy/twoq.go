package policy

import "github.com/elcache/elcache/store/internal/table"

// 2Q's lists: new entries in order of arrival, proven ones in order of use, and
// the ghosts of the first.
const (
	twoQA1in table.List = iota + 1
	twoQAm
	twoQA1out
)

// twoQ is the full 2Q of Johnson and Shasha (VLDB 1994), with A1in at a quarter
// of the size and A1out at a half. Only an entry that is wanted again after it
// has left A1in gets into Am.
type twoQ struct {
	base
	returning bool // the incoming entry had a ghost
}

func newTwoQ(_ Config, t Entries, capacity int64) Policy {
	return &twoQ{base: newBase(t, capacity, twoQAm)}
}

func (q *twoQ) Miss(hash uint64, _ int64) {
	r := q.t.FindGhost(hash)
	q.returning = r != 0
	if q.returning {
		q.t.Remove(r)
	}
}

func (q *twoQ) Insert(r table.Ref) {
	if q.returning {
		q.t.PushFront(twoQAm, r)
	} else {
		q.t.PushFront(twoQA1in, r)
	}
	q.returning = false
	for limit := q.size() / 2; q.t.Weight(twoQA1out) > limit; {
		q.forget(twoQA1out)
	}
}

func (q *twoQ) Hit(r table.Ref) {
	if q.t.Info(r).List == twoQAm {
		q.t.PushFront(twoQAm, r)
	}
}

func (q *twoQ) Victim() table.Ref {
	q.markFull()
	if q.t.Weight(twoQA1in) > q.full/4 {
		return q.coldest(twoQA1in, twoQAm)
	}
	return q.coldest(twoQAm, twoQA1in)
}

func (q *twoQ) Evict(r table.Ref) {
	if q.t.Info(r).List == twoQA1in {
		q.t.MakeGhost(r, twoQA1out)
	} else {
		q.t.Remove(r)
	}
}

func (q *twoQ) Forget() bool { return q.forget(twoQA1out) }

func (q *twoQ) Proven(l table.List) bool { return l == twoQAm }
func (q *twoQ) Restore(r table.Ref)      { q.t.PushFront(twoQAm, r) }
