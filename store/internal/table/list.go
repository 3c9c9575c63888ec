package table

// List names one of a table's lists, from 1 to Lists. The front is the warm end.
type List uint8

// NoList is the List of an entry that is on none.
const NoList List = 0

// Lists is how many lists a table has.
const Lists = 9

type list struct {
	front, back Ref
	len         int
	weight      int64
}

// Weight returns the sum of the weights on l.
func (t *Table) Weight(l List) int64 { return t.lists[l].weight }

// Count returns the number of entries on l.
func (t *Table) Count(l List) int { return t.lists[l].len }

// Front returns the warmest entry of l, or 0.
func (t *Table) Front(l List) Ref { return t.lists[l].front }

// Back returns the coldest entry of l, or 0.
func (t *Table) Back(l List) Ref { return t.lists[l].back }

// Warmer returns the entry before r on its list, or 0.
func (t *Table) Warmer(r Ref) Ref { return t.Node(r).prev }

// PushFront moves r, from any list or none, to the front of l.
func (t *Table) PushFront(l List, r Ref) {
	if t.lists[l].front != r {
		t.Unlink(r)
		t.insert(l, r, 0, t.lists[l].front)
	}
}

// PushBack moves r, from any list or none, to the back of l.
func (t *Table) PushBack(l List, r Ref) {
	t.Unlink(r)
	t.insert(l, r, t.lists[l].back, 0)
}

func (t *Table) insert(l List, r, prev, next Ref) {
	n := t.Node(r)
	n.list, n.prev, n.next = l, prev, next
	before, after := t.neighbours(n)
	*before, *after = r, r
	t.lists[l].len++
	t.lists[l].weight += n.Weight()
}

// Unlink takes r off its list, if it is on one.
func (t *Table) Unlink(r Ref) {
	n := t.Node(r)
	if n.list == NoList {
		return
	}
	before, after := t.neighbours(n)
	*before, *after = n.next, n.prev
	t.lists[n.list].len--
	t.lists[n.list].weight -= n.Weight()
	n.list = NoList
}

// neighbours returns the two fields that point at n along its list.
func (t *Table) neighbours(n *Node) (before, after *Ref) {
	l := &t.lists[n.list]
	before, after = &l.front, &l.back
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
		t.lists[n.list].weight += weight - n.Weight()
	}
	n.weight = uint32(weight)
}

// pinnedScan bounds the work of one Coldest call.
const pinnedScan = 16

// Coldest returns the unpinned entry nearest the back of l. It moves the pinned
// ones that it passes to the front, and gives 0 after a few of them, so that a
// long pinned run costs each call little and repeated calls get past it.
func (t *Table) Coldest(l List) Ref {
	for range min(t.lists[l].len, pinnedScan) {
		r := t.lists[l].back
		if t.Node(r).Pins == 0 {
			return r
		}
		t.PushFront(l, r)
	}
	return 0
}
