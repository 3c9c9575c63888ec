package order

import (
	"encoding/binary"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// A Ref from 1 to MaxEntries is 1 + the index of a record's entry in the log. A higher one
// names an item, which is a chunk or a ghost.
const (
	refBits = 30
	refMask = 1<<refBits - 1
	// MaxEntries is the most records, and the most chunks and ghosts, that an Order holds.
	MaxEntries = 1<<(refBits-1) - 1

	// evictableList has the chunks that go before the policy is asked.
	evictableList table.List = policy.MaxLists + 1
)

// node is all that the order spends on a record. Little-endian:
//
//	30 bits warmer Ref | 30 bits colder Ref | 4 bits list | 8 bits stamp
type node [9]byte

func (n *node) links() (warmer, colder table.Ref, l table.List) {
	v := binary.LittleEndian.Uint64(n[:])
	return table.Ref(v & refMask), table.Ref(v >> refBits & refMask), table.List(v >> (2 * refBits))
}

func (n *node) link(warmer, colder table.Ref, l table.List) {
	binary.LittleEndian.PutUint64(n[:], uint64(warmer)|uint64(colder)<<refBits|uint64(l)<<(2*refBits))
}

func (n *node) list() table.List { return table.List(n[7] >> 4) }

// item is a chunk, or the ghost of a chunk or a record.
type item struct {
	id     wire.ChunkID // for a ghost, only its hash
	chain  uint32
	weight uint32
	node   node
	membership
	kind kind
	uses uint8
}

type kind uint8

const (
	ownChunk     kind = iota
	unownedChunk      // see SetUnowned
	ghost
)

func chunkHash(id wire.ChunkID) uint64 { return binary.BigEndian.Uint64(id[8:]) }

func ghostID(hash uint64) (id wire.ChunkID) {
	binary.BigEndian.PutUint64(id[8:], hash)
	return id
}

// nodes threads records and items onto lists. It implements policy.Entries.
type nodes struct {
	table.Heads
	Config
	index   Index
	records arena.Vector[node]
	items   arena.Vector[item]
	buckets arena.Buckets // of the items
	history arena.Vector[uint64]

	listed Totals // of the records that are on a list
	ghosts int
	pinned func(wire.ChunkID) bool
}

func isItem(r table.Ref) bool { return r > MaxEntries }

func (x *nodes) item(r table.Ref) *item { return x.items.At(int(r - MaxEntries - 1)) }

func (x *nodes) node(r table.Ref) *node {
	if isItem(r) {
		return &x.item(r).node
	}
	return x.records.At(int(r - 1))
}

func (x *nodes) Len() int                       { return x.listed.Count + x.items.Len() }
func (x *nodes) History() *arena.Vector[uint64] { return &x.history }
func (x *nodes) SetStamp(r table.Ref, s uint8)  { x.node(r)[8] = s }

func (x *nodes) Info(r table.Ref) table.Info {
	n := x.node(r)
	info := table.Info{List: n.list(), Stamp: n[8]}
	if isItem(r) {
		info.Hash, info.Weight = chunkHash(x.item(r).id), int64(x.item(r).weight)
	} else {
		info.Hash, info.Weight = x.index.Describe(int(r - 1))
	}
	return info
}

// join makes two entries neighbours on l; 0 stands for an end of it.
func (x *nodes) join(l table.List, warmer, colder table.Ref) {
	if warmer == 0 {
		x.Heads[l].Front = colder
	} else {
		n := x.node(warmer)
		before, _, _ := n.links()
		n.link(before, colder, l)
	}
	if colder == 0 {
		x.Heads[l].Back = warmer
	} else {
		n := x.node(colder)
		_, after, _ := n.links()
		n.link(warmer, after, l)
	}
}

func (x *nodes) count(l table.List, r table.Ref, sign int) {
	weight := int64(sign) * x.Info(r).Weight
	x.Heads[l].Len += sign
	x.Heads[l].Weight += weight
	if !isItem(r) {
		x.listed.Count += sign
		x.listed.Weight += weight
	}
}

func (x *nodes) unlink(r table.Ref) {
	n := x.node(r)
	if warmer, colder, l := n.links(); l != table.NoList {
		x.join(l, warmer, colder)
		x.count(l, r, -1)
		n.link(0, 0, table.NoList)
	}
}

func (x *nodes) PushFront(l table.List, r table.Ref) {
	x.unlink(r)
	x.join(l, r, x.Front(l))
	x.join(l, 0, r)
	x.count(l, r, 1)
}

func (x *nodes) PushBack(l table.List, r table.Ref) {
	x.unlink(r)
	x.join(l, x.Back(l), r)
	x.join(l, r, 0)
	x.count(l, r, 1)
}

// moved makes the neighbours of a node that was copied to r point there.
func (x *nodes) moved(r table.Ref) {
	if warmer, colder, l := x.node(r).links(); l != table.NoList {
		x.join(l, warmer, r)
		x.join(l, r, colder)
	}
}

// Coldest returns the coldest entry of l that is not pinned, or 0 if it finds none soon. It
// moves the pinned chunks that it passes to the front.
func (x *nodes) Coldest(l table.List) table.Ref {
	const pinnedScan = 16
	for range min(x.Count(l), pinnedScan) {
		r := x.Back(l)
		if !isItem(r) || !x.pinned(x.item(r).id) {
			return r
		}
		x.PushFront(l, r)
	}
	return 0
}

// Remove deletes a ghost. A record or a chunk only becomes evictable.
func (x *nodes) Remove(r table.Ref) {
	switch {
	case !isItem(r):
		x.unlink(r)
	case x.item(r).kind == ghost:
		x.removeItem(r)
	default:
		x.PushFront(evictableList, r)
	}
}

// MakeGhost leaves no ghost if the index has no room for one.
func (x *nodes) MakeGhost(r table.Ref, l table.List) {
	info := x.Info(r)
	x.Remove(r)
	if x.FindGhost(info.Hash) == 0 && x.Memory.Take(ItemCost, 0) {
		x.ghosts++
		x.PushFront(l, x.addItem(item{id: ghostID(info.Hash), weight: uint32(info.Weight), kind: ghost}))
	}
}

func (x *nodes) FindGhost(hash uint64) table.Ref {
	if x.ghosts == 0 {
		return 0
	}
	return table.Ref(*x.chain(ghostID(hash), true))
}

// Link implements arena.Chains.
func (x *nodes) Link(r uint32) (uint64, *uint32) {
	it := x.item(table.Ref(r))
	return shortID(it.id).hash(), &it.chain
}

// chain returns the field that holds the Ref of an item. If there is no such item, the
// field holds 0.
func (x *nodes) chain(id wire.ChunkID, ofGhost bool) *uint32 {
	p := x.buckets.Head(shortID(id).hash())
	for *p != 0 {
		it := x.item(table.Ref(*p))
		if it.id == id && (it.kind == ghost) == ofGhost {
			break
		}
		p = &it.chain
	}
	return p
}

func (x *nodes) findChunk(id wire.ChunkID) table.Ref {
	if x.items.Len() == 0 {
		return 0
	}
	return table.Ref(*x.chain(id, false))
}

func (x *nodes) lastItem() table.Ref { return table.Ref(MaxEntries + x.items.Len()) }

func (x *nodes) addItem(it item) table.Ref {
	head := x.buckets.Head(shortID(it.id).hash())
	it.chain = *head
	x.items.Push(it)
	*head = uint32(x.lastItem())
	x.buckets.Fit(x.items.Len()*3/4+1, x)
	return x.lastItem()
}

// removeItem fills the gap with the last item.
func (x *nodes) removeItem(r table.Ref) {
	x.unlink(r)
	it := x.item(r)
	if it.kind == ghost {
		x.ghosts--
		x.Memory.Add(-ItemCost)
	}
	*x.chain(it.id, it.kind == ghost) = it.chain
	if last := x.item(x.lastItem()); last != it {
		*x.chain(last.id, last.kind == ghost) = uint32(r)
		*it = *last
		x.moved(r)
	}
	x.items.Pop()
	x.buckets.Fit(x.items.Len()*3/4+1, x)
}
