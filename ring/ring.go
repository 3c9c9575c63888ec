// Package ring is an immutable consistent-hash ring, the same on every node and
// client that knows the same members.
//
// Virtual node i (from 0) of a member stands at FarmHash's Fingerprint64 of 12
// bytes: the member's ID as a big-endian u64, then i as a big-endian u32. Sort
// the virtual nodes by position, and equal positions by ID. The n owners of a
// point are the first n distinct members met when walking up from the first
// position that is not below the point, wrapping round at the end.
package ring

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/dgryski/go-farm"
)

// Ring maps points to the members that own them. It is safe for concurrent use.
type Ring[ID ~uint64] struct {
	positions []uint64 // ascending
	ids       []ID     // of the member at each position
	members   int
}

// New returns the ring of the given members, whose order and repeats do not
// matter. Each has virtualNodes positions, and at least one.
func New[ID ~uint64](members []ID, virtualNodes int) *Ring[ID] {
	members = slices.Compact(slices.Sorted(slices.Values(members)))
	virtualNodes = max(virtualNodes, 1)

	type node struct {
		position uint64
		id       ID
	}
	nodes := make([]node, 0, len(members)*virtualNodes)
	for _, id := range members {
		for i := range virtualNodes {
			nodes = append(nodes, node{position(uint64(id), uint32(i)), id})
		}
	}
	slices.SortFunc(nodes, func(a, b node) int {
		return cmp.Or(cmp.Compare(a.position, b.position), cmp.Compare(a.id, b.id))
	})

	r := &Ring[ID]{positions: make([]uint64, len(nodes)), ids: make([]ID, len(nodes)), members: len(members)}
	for i, n := range nodes {
		r.positions[i], r.ids[i] = n.position, n.id
	}
	return r
}

func position(id uint64, i uint32) uint64 {
	var b [12]byte
	binary.BigEndian.PutUint64(b[:], id)
	binary.BigEndian.PutUint32(b[8:], i)
	return farm.Fingerprint64(b[:])
}

// Len returns the number of members.
func (r *Ring[ID]) Len() int { return r.members }

// Owners appends the first n distinct members clockwise from point to dst, or
// all members if there are fewer. It allocates only if dst lacks the capacity.
func (r *Ring[ID]) Owners(dst []ID, point uint64, n int) []ID {
	i, _ := slices.BinarySearch(r.positions, point)
	return r.walk(dst, i, n)
}

func (r *Ring[ID]) walk(dst []ID, i, n int) []ID {
	start := len(dst)
	for n = min(n, r.members); len(dst)-start < n; i++ {
		if i == len(r.ids) {
			i = 0
		}
		if !slices.Contains(dst[start:], r.ids[i]) {
			dst = append(dst, r.ids[i])
		}
	}
	return dst
}

// Share returns the fraction of all points that have id among their n owners.
// It visits every virtual node.
func (r *Ring[ID]) Share(id ID, n int) float64 {
	if !slices.Contains(r.ids, id) || n <= 0 {
		return 0
	}
	if n >= r.members {
		return 1
	}
	var points float64
	owners := make([]ID, 0, n)
	previous := r.positions[len(r.positions)-1]
	for i, p := range r.positions {
		if slices.Contains(r.walk(owners, i, n), id) {
			points += float64(p - previous) // the first arc wraps, as the subtraction does
		}
		previous = p
	}
	return points / (1 << 64)
}
