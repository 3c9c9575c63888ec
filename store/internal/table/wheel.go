package table

import (
	"math"
	"math/bits"

	"github.com/elcache/elcache/store/internal/arena"
)

// The wheel files a timer by the highest digit, in base 64, in which its second
// differs from the present. A timer is refiled at most once for each digit, so
// the work follows the number of timers and not the size of the table.
const (
	digitBits = 6
	digits    = 1 << digitBits
	levels    = 6
	timerSize = 16
)

type timer struct {
	prev, next Ref
	second     uint32
	spoke      uint32 // 1 + its index in wheel.spokes; 0 while not scheduled
}

type wheel struct {
	now    uint32 // every timer before this second has fired
	spokes [levels * digits]Ref
	len    int
}

func (t *Table) timer(r Ref) *timer { return arena.As[timer](t.slot(r)[nodeSize:]) }

func (t *Table) setTimed(r Ref, timed bool) {
	n := t.Node(r)
	n.state &^= stateTimed
	if timed {
		n.state |= stateTimed
		*t.timer(r) = timer{}
	}
}

func (t *Table) scheduled(r Ref) bool {
	return t.Node(r).state&stateTimed != 0 && t.timer(r).spoke != 0
}

// Schedule makes Due return r, whose shape must be timed, from the given second
// on. now is the present second.
func (t *Table) Schedule(r Ref, second, now uint32) {
	t.Unschedule(r)
	if t.wheel.len == 0 {
		t.wheel.now = now
	}
	t.file(r, second)
}

func (t *Table) file(r Ref, second uint32) {
	w := &t.wheel
	at := max(second, w.now)
	level := max(bits.Len32(at^w.now)-1, 0) / digitBits
	spoke := level*digits + int(at>>(level*digitBits))%digits
	next := w.spokes[spoke]
	*t.timer(r) = timer{next: next, second: second, spoke: uint32(spoke + 1)}
	if next != 0 {
		t.timer(next).prev = r
	}
	w.spokes[spoke] = r
	w.len++
}

// Unschedule cancels r's timer, if it has one.
func (t *Table) Unschedule(r Ref) {
	if !t.scheduled(r) {
		return
	}
	tm := t.timer(r)
	t.relinkTimer(tm, tm.next, tm.prev)
	tm.spoke = 0
	t.wheel.len--
}

func (t *Table) repointTimer(to Ref) {
	if t.scheduled(to) {
		t.relinkTimer(t.timer(to), to, to)
	}
}

// relinkTimer points tm's predecessor at next, and its successor at prev.
func (t *Table) relinkTimer(tm *timer, next, prev Ref) {
	if tm.prev != 0 {
		t.timer(tm.prev).next = next
	} else {
		t.wheel.spokes[tm.spoke-1] = next
	}
	if tm.next != 0 {
		t.timer(tm.next).prev = prev
	}
}

// Due takes one small step towards the second now. It returns an entry whose
// time has come, now unscheduled, or 0; done says that no step was left.
func (t *Table) Due(now uint32) (r Ref, done bool) {
	w := &t.wheel
	if w.len == 0 {
		return 0, true
	}
	for level := levels - 1; level >= 0; level-- {
		r = w.spokes[level*digits+int(w.now>>(level*digitBits))%digits]
		if r == 0 {
			continue
		}
		if level == 0 && w.now > now { // the clock went back
			return 0, true
		}
		t.Unschedule(r)
		if level == 0 {
			return r, false
		}
		t.file(r, t.timer(r).second)
		return 0, false
	}
	if w.now >= now {
		return 0, true
	}
	w.now = min(w.next(), now)
	return 0, false
}

// next returns the first later second at which a spoke has work, so that a
// clock that jumps by years costs a few steps and not one for each second.
func (w *wheel) next() uint32 {
	for level := range levels {
		shift := level * digitBits
		for at := w.now>>shift + 1; at%digits != 0; at++ {
			if w.spokes[level*digits+int(at%digits)] != 0 {
				return at << shift
			}
		}
	}
	return math.MaxUint32
}
