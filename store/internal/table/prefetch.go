package table

import "unsafe"

// MaxPrefetch is the most hashes that Prefetch takes.
const MaxPrefetch = 64

const (
	cacheLine = 64
	// prefetchBytes is how much of each entry is read.
	prefetchBytes = 256
	// linksAt is where a node has its list links, which never straddle a line.
	linksAt = unsafe.Offsetof(Node{}.prev)
)

// Prefetch reads the memory that finding and relinking these entries will need.
// In a large table that is four or five cache misses for each, one after the
// other. Here each step is taken for all entries before the next, so the
// processor has many misses in flight at once. The result means nothing: it only
// keeps the compiler from dropping the reads.
func (t *Table) Prefetch(hashes []uint64) (sum uint8) {
	var buf [MaxPrefetch]Ref
	var places [MaxPrefetch]*uint32
	refs := buf[:len(hashes)]
	for i, hash := range hashes {
		places[i] = t.buckets.Head(hash)
	}
	for i := range refs {
		refs[i] = Ref(*places[i])
	}
	var nodes [MaxPrefetch]*Node
	for range 3 { // few chains are longer
		n := 0
		for _, r := range refs {
			if r != 0 {
				nodes[n] = t.Node(r)
				n++
			}
		}
		// This loop has no branch on what it reads, so nothing holds it back.
		for _, node := range nodes[:n] {
			sum += node.state + uint8(node.Hash) // which may be in two lines
		}
		moved := false
		for i, r := range refs {
			if r != 0 && t.Node(r).Hash != hashes[i] {
				refs[i], moved = Ref(t.Node(r).chain), true
			}
		}
		if !moved {
			break
		}
	}
	var lines [MaxPrefetch * (2 + prefetchBytes/cacheLine)]*uint8
	wanted := lines[:0]
	for _, r := range refs {
		if r == 0 {
			continue
		}
		n, slot := t.Node(r), t.slot(r)
		for at := min(len(slot), prefetchBytes) - 1; at >= nodeSize; at -= cacheLine {
			wanted = append(wanted, &slot[at])
		}
		if n.list != NoList && n.prev != 0 && n.next != 0 {
			wanted = append(wanted, &t.slot(n.prev)[linksAt], &t.slot(n.next)[linksAt])
		}
	}
	for _, line := range wanted {
		sum += *line
	}
	return sum
}
