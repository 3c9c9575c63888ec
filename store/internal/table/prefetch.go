package table

import (
	"unsafe"

	"github.com/elcache/elcache/store/internal/cpucache"
)

// MaxPrefetch is the most hashes that Prefetch takes.
const MaxPrefetch = 64

const (
	// prefetchBytes is how much of each entry is loaded.
	prefetchBytes = 256
	// linksAt is where a node has its list links, which never straddle a line.
	linksAt = unsafe.Offsetof(Node{}.prev)
)

// Prefetch loads the memory that finding and relinking these entries will need. It takes
// each step for all of them before the next, so that their cache misses overlap.
func (t *Table) Prefetch(hashes []uint64) {
	var heads [MaxPrefetch]*uint32
	t.buckets.PrefetchHeads(hashes, heads[:])
	var buf [MaxPrefetch]Ref
	refs := buf[:len(hashes)]
	for i := range refs {
		refs[i] = Ref(*heads[i])
		t.prefetchNode(refs[i])
	}
	for step, searching := 0, true; step < 4 && searching; step++ { // few chains are longer
		searching = false
		for i, r := range refs {
			if r == 0 {
				continue
			}
			if n := t.Node(r); n.Hash == hashes[i] {
				t.prefetchEntry(r, n)
				refs[i] = 0
			} else {
				refs[i], searching = Ref(n.chain), true
				t.prefetchNode(refs[i])
			}
		}
	}
}

func (t *Table) prefetchNode(r Ref) {
	if r != 0 {
		n := t.Node(r)
		cpucache.Prefetch(&n.Hash)
		cpucache.Prefetch(&n.state) // a node may lie in two lines
	}
}

// prefetchEntry loads the start of an entry's data, and the links of its neighbours on its list.
func (t *Table) prefetchEntry(r Ref, n *Node) {
	slot := t.slot(r)
	for at := min(len(slot), prefetchBytes) - 1; at >= nodeSize; at -= cpucache.LineSize {
		cpucache.Prefetch(&slot[at])
	}
	if n.list != NoList && n.prev != 0 && n.next != 0 {
		cpucache.Prefetch(&t.slot(n.prev)[linksAt])
		cpucache.Prefetch(&t.slot(n.next)[linksAt])
	}
}
