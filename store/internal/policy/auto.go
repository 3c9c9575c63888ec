package policy

import "github.com/elcache/elcache/store/internal/table"

// Auto's lists. Each is in the order of last use.
const (
	autoWindow table.List = iota + 1 // the newest of the entries that nobody has asked for again
	autoUnread                       // the older ones, in room that proven entries leave
	autoOnce                         // proven by one further use
	autoOften                        // by more, or by a return soon after their eviction
	autoEdge                         // the cold end of autoOften, which a larger window would displace
)

const (
	firstWindow = 1.0 / 3 // of the size
	minWindow   = 0.01
	edgeShare   = 0.125
	// windowStep is how far one hit moves the window, in weights of its entry.
	windowStep = 2
	// Auto's clock ticks so many times while new entries add up to the size.
	ticksPerSize = 16
)

// auto is a window for new entries in front of a main part in which, as in LIRS
// (Jiang and Zhang, 2002), an entry that was evicted only gets a place if it is
// back sooner than the oldest entry has been idle. The window grows when that
// happens, and shrinks when the main part's cold end is used. Which of two kinds
// of entry to give up is not fixed, but found out by trials.
type auto struct {
	base
	history history
	trials  trials
	window  float64 // the share of the size that new entries are sure of
	now     uint16  // entries are stamped with its low byte
	added   int64   // since the last tick

	coming    int64 // the weight of the incoming entry, if it is bound for the window
	returning bool  // the incoming entry is bound for autoOften
	// owed is the weight of returning entries for which nothing behind the window has been evicted
	// yet. The disk makes room before it needs it, and so evicts for them later.
	owed int64
	// vacated is the weight that has left the window for entries that are yet to be
	// inserted. Without it, each batch of writes would replace some of a loop's entries.
	vacated int64
}

func newAuto(_ Config, t Entries, capacity int64) Policy {
	return &auto{base: newBase(t, capacity, autoEdge), history: history{t.History()}, window: firstWindow}
}

// age returns the ticks since r was used, or -1 for no entry. One that has been
// idle for very long can pass for young, which delays its eviction.
func (a *auto) age(r table.Ref) int {
	if r == 0 {
		return -1
	}
	return int(uint8(a.now) - a.t.Info(r).Stamp)
}

func (a *auto) older(r, other table.Ref) table.Ref {
	if a.age(other) > a.age(r) {
		return other
	}
	return r
}

func (a *auto) oldestOften() table.Ref {
	if r := a.t.Back(autoEdge); r != 0 {
		return r
	}
	return a.t.Back(autoOften)
}

func (a *auto) oldestProven() table.Ref { return a.older(a.t.Back(autoOnce), a.oldestOften()) }
func (a *auto) oldest() table.Ref       { return a.older(a.t.Back(autoUnread), a.oldestProven()) }

func (a *auto) share(weight int64) float64 { return float64(weight) / float64(max(a.size(), 1)) }
func (a *auto) windowWeight() int64        { return int64(a.openWindow() * float64(a.full)) }

// looping reports whether new entries are nearly always asked for in the order that they
// came. A window would then give up each of them shortly before its turn.
func (a *auto) looping() bool { return !a.trials.favourNew(newOrWindow) }

// openWindow returns the window's share now. A loop closes it, and leaves what has been
// learnt of its size for the workload that follows.
func (a *auto) openWindow() float64 {
	if a.looping() {
		return minWindow
	}
	return a.window
}

// keepsUnread reports whether old unread entries are worth more than new ones.
func (a *auto) keepsUnread() bool { return a.looping() || !a.trials.favourNew(newOrUnread) }

func (a *auto) resize(by float64) {
	if !a.looping() {
		a.window = min(max(a.window+windowStep*by, minWindow), 1-minWindow)
	}
}

// sample starts a trial now and then.
func (a *auto) sample(q question, newcomer table.Info, incumbent table.Ref) {
	if incumbent != 0 && a.trials.due(q, a.share(newcomer.Weight)) {
		a.trials.start(q, newcomer.Hash, a.t.Info(incumbent).Hash)
	}
}

// soon reports whether an entry that was last used so many ticks ago has been idle for less time
// than the oldest cached entry. In a loop the two are equal, so the answer is no.
func (a *auto) soon(age int) bool { return age+1 < a.age(a.oldest()) }

func (a *auto) Miss(hash uint64, weight int64) {
	a.coming, a.returning = weight, false
	a.trials.see(hash)
	newcomer := table.Info{Hash: hash, Weight: weight}
	a.sample(newOrWindow, newcomer, a.t.Back(autoWindow))
	age, known := a.history.take(hash, a.now)
	if !known || !a.soon(age) {
		return
	}
	// The further the window was from making this a hit, the less it is worth growing.
	nearness := edgeShare / max(float64(age-a.age(a.t.Back(autoWindow)))/ticksPerSize, edgeShare)
	a.resize(a.share(weight) * nearness * nearness)
	a.sample(returningOrOldest, newcomer, a.oldest())
	// The worse such entries do against the oldest, the sooner one has to be back.
	if float64(age) < 2*a.trials.margin(returningOrOldest)*float64(a.age(a.oldest())) {
		a.coming, a.returning, a.owed = 0, true, min(a.owed, a.size()/ticksPerSize)+weight
	}
}

func (a *auto) Insert(r table.Ref) {
	weight := a.t.Info(r).Weight
	a.advance(weight)
	a.vacated = max(a.vacated-weight, 0)
	if a.returning {
		a.place(autoOften, r)
	} else {
		a.place(autoWindow, r)
	}
	a.coming, a.returning = 0, false
	a.balance()
}

func (a *auto) advance(weight int64) {
	a.added += weight
	if tick := max(a.size()/ticksPerSize, 1); a.added >= tick {
		a.now, a.added = a.now+1, min(a.added-tick, tick)
	}
}

func (a *auto) place(l table.List, r table.Ref) {
	a.t.SetStamp(r, uint8(a.now))
	a.t.PushFront(l, r)
}

// balance moves entries from the window to autoUnread, but only into room that is free, since
// Victim decides who gets the rest. It then refills autoEdge from autoOften.
func (a *auto) balance() {
	t, window := &a.t, a.windowWeight()
	for i := 0; i < maxMoves && t.Weight(autoWindow) > window; i++ {
		r := t.Back(autoWindow)
		left := t.Weight(autoWindow) - t.Info(r).Weight
		if left < window || a.resident()-left > a.full-window {
			break
		}
		t.PushFront(autoUnread, r)
	}
	size := float64(a.size())
	safe := int64((1-a.openWindow()-edgeShare)*size) - t.Weight(autoOnce)
	a.spill(autoOften, autoEdge, max(safe, t.Weight(autoOften)+t.Weight(autoEdge)-int64(edgeShare*size), 0))
}

func (a *auto) Hit(r table.Ref) {
	n := a.t.Info(r)
	a.trials.see(n.Hash)
	if n.List == autoOften {
		a.place(autoOften, r)
		return
	}
	if a.atRisk(r, n.List) {
		a.resize(-a.share(n.Weight))
	}
	if n.List <= autoUnread {
		a.place(autoOnce, r)
	} else {
		a.place(autoOften, r)
	}
	a.balance()
}

// atRisk reports whether a larger window would soon have displaced r.
func (a *auto) atRisk(r table.Ref, l table.List) bool {
	switch l {
	case autoUnread:
		return a.keepsUnread()
	case autoOnce:
		age := a.age(r)
		return age > 0 && 10*age >= 7*a.age(a.oldestProven()) && a.share(a.t.Weight(autoUnread)) < edgeShare
	}
	return l == autoEdge
}

func (a *auto) Victim() table.Ref {
	a.markFull()
	t := &a.t
	proven, unread := a.oldestProven(), t.Back(autoUnread)
	if r := t.Back(autoWindow); r != 0 && !a.returning {
		a.sample(newOrUnread, t.Info(r), unread)
		a.sample(newOrProven, t.Info(r), proven)
	}
	provenIsOldest := proven != 0 && a.age(proven) >= a.age(unread)
	switch {
	case provenIsOldest && a.trials.favourNew(newOrProven):
		return a.provenVictim()
	case unread != 0 && !a.keepsUnread():
		return a.coldest(autoUnread, autoWindow, autoOnce, autoEdge, autoOften)
	case t.Weight(autoWindow)+max(a.coming, a.vacated) > a.windowWeight():
		return a.coldest(autoWindow, autoUnread, autoOnce, autoEdge, autoOften)
	case provenIsOldest && (a.owed > 0 || unread == 0):
		return a.provenVictim()
	}
	return a.coldest(autoUnread, autoOnce, autoEdge, autoOften, autoWindow)
}

func (a *auto) provenVictim() table.Ref {
	once, often := a.t.Back(autoOnce), a.oldestOften()
	if once != 0 {
		a.sample(onceOrOften, a.t.Info(once), often)
	}
	if a.age(often) > a.age(once) && a.trials.favourNew(onceOrOften) {
		return a.coldest(autoEdge, autoOften, autoOnce, autoUnread, autoWindow)
	}
	return a.coldest(autoOnce, autoEdge, autoOften, autoUnread, autoWindow)
}

func (a *auto) Evict(r table.Ref) {
	n := a.t.Info(r)
	if n.List == autoWindow {
		a.vacated = min(a.vacated+n.Weight, a.size()/ticksPerSize)
	} else {
		a.owed = max(a.owed-n.Weight, 0)
	}
	a.history.add(n.Hash, a.now-uint16(a.age(r)), a.t.Len())
	a.t.Remove(r)
}

func (a *auto) Forget() bool { return a.history.clear() }

func (a *auto) Proven(l table.List) bool { return l >= autoOnce }

func (a *auto) Restore(r table.Ref) {
	a.returning = true
	a.Insert(r)
}

func (a *auto) Tuning() Tuning {
	l := Tuning{float32(a.window)}
	for q, lead := range a.trials.lead {
		l[1+q] = float32(lead)
	}
	return l
}

func (a *auto) SetTuning(l Tuning) {
	if !(l[0] > 0 && l[0] <= 1) { // another policy has saved it
		return
	}
	a.window = float64(l[0])
	for q, lead := range l[1:] {
		if -1 <= lead && lead <= 1 {
			a.trials.lead[q] = float64(lead)
		}
	}
}

// Selective is true while the window is tiny and nothing behind it gives way.
func (a *auto) Selective() bool {
	return a.openWindow() <= 1.0/16 && !a.trials.favourNew(newOrProven) &&
		(a.share(a.t.Weight(autoUnread)) < edgeShare || a.keepsUnread())
}

func (a *auto) Declines(hash uint64, weight int64, unknownToo bool) bool {
	if !a.Selective() || a.resident() < a.full-a.full/16 {
		return false
	}
	age, known := a.history.take(hash, a.now)
	if !known && !unknownToo {
		return false
	}
	if known && a.soon(age) {
		a.history.add(hash, a.now-uint16(age), a.t.Len()) // for Miss to find
		return false
	}
	a.trials.see(hash)
	newcomer := table.Info{Hash: hash, Weight: weight}
	a.sample(newOrWindow, newcomer, a.t.Back(autoWindow))
	a.sample(newOrUnread, newcomer, a.t.Back(autoUnread))
	a.sample(newOrProven, newcomer, a.oldestProven())
	a.advance(weight)
	a.history.add(hash, a.now, a.t.Len())
	return true
}
