package table

// List names one of a table's lists, from 1 to Lists. The front is the warm end.
type List uint8

// NoList is the List of an entry that is on none.
const NoList List = 0

// Lists is how many lists a table has.
const Lists = 9

// Head is the two ends of a list, and its totals.
type Head struct {
	Front, Back Ref
	Len         int
	Weight      int64
}

// Heads has the Head of each List.
type Heads [Lists + 1]Head

// Weight returns the sum of the weights on l.
func (h *Heads) Weight(l List) int64 { return h[l].Weight }

// Count returns the number of entries on l.
func (h *Heads) Count(l List) int { return h[l].Len }

// Front returns the warmest entry of l, or 0.
func (h *Heads) Front(l List) Ref { return h[l].Front }

// Back returns the coldest entry of l, or 0.
func (h *Heads) Back(l List) Ref { return h[l].Back }

// Ends returns h, for a type that embeds it.
func (h *Heads) Ends() *Heads { return h }

// Warmer returns the entry before r on its list, or 0.
func (t *Table) Warmer(r Ref) Ref { return t.Node(r).prev }

// Colder returns the entry after r on its list, or 0.
func (t *Table) Colder(r Ref) Ref { return t.Node(r).next }

// PushFront moves r, from any list or none, to the front of l.
func (t *Table) PushFront(l List, r Ref) {
	if t.Heads[l].Front != r {
		t.Unlink(r)
		t.insert(l, r, 0, t.Heads[l].Front)
	}
}

// PushBack moves r, from any list or none, to the back of l.
func (t *Table) PushBack(l List, r Ref) {
	t.Unlink(r)
	t.insert(l, r, t.Heads[l].Back, 0)
}

func (t *Table) insert(l List, r, prev, next Ref) {
	n := t.Node(r)
	n.list, n.prev, n.next = l, prev, next
	before, after := t.neighbours(n)
	*before, *after = r, r
	t.Heads[l].Len++
	t.Heads[l].Weight += n.Weight()
}

// Unlink takes r off its list, if it is on one.
func (t *Table) Unlink(r Ref) {
	n := t.Node(r)
	if n.list == NoList {
		return
	}
	before, after := t.neighbours(n)
	*before, *after = n.next, n.prev
	t.Heads[n.list].Len--
	t.Heads[n.list].Weight -= n.Weight()
	n.list = NoList
}

// neighbours returns the two fields that point at n along its list.
func (t *Table) neighbours(n *Node) (before, after *Ref) {
	l := &t.Heads[n.list]
	before, after = &l.Front, &l.Back
	if n.prev != 0 {
		before = &t.Node(n.prev).next
	}
	if n.next != 0 {
		after = &t.Node(n.next).prev
	}
	return before, after
}

// Reweigh changes an entry's weight in place.
func (t *Table) Reweigh(r Ref, weight int64) {
	n := t.Node(r)
	if n.list != NoList {
		t.Heads[n.list].Weight += weight - n.Weight()
	}
	n.weight = n.weight&^MaxWeight | uint32(weight)
}

// pinnedScan bounds the work of one Coldest call.
const pinnedScan = 16

// Coldest returns the unpinned entry nearest the back of l. It moves the pinned
// ones that it passes to the front, and gives 0 after a few of them, so that a
// long pinned run costs each call little and repeated calls get past it.
func (t *Table) Coldest(l List) Ref {
	for range min(t.Heads[l].Len, pinnedScan) {
		r := t.Heads[l].Back
		if t.Node(r).Pins == 0 {
			return r
		}
		t.PushFront(l, r)
	}
	return 0
}
