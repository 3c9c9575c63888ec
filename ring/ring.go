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
	"math/bits"
	"slices"

	"github.com/dgryski/go-farm"
)

// Ring maps points to the members that own them. It is safe for concurrent use.
type Ring[ID ~uint64] struct {
	positions []uint64 // ascending
	ids       []ID     // of the member at each position
	members   int
	// first is an index that replaces a binary search. For each value of a point's top
	// bits, it has the index of the first position that is not below any such point. That
	// leaves about one position to search.
	first []uint32
	shift int // point>>shift is the point's top bits
}

// New returns the ring of the given members, whose order and repeats do not
// matter. Each has virtualNodes positions, and at least one.
func New[ID ~uint64](members []ID, virtualNodes int) *Ring[ID] {
	return NewWeighted(members, virtualNodes, func(ID) uint32 { return 0 })
}

// NewWeighted is New for members of unequal shares. A weight is in thousandths,
// and 0 stands for 1,000. A member has virtualNodes*weight/1000 positions,
// rounded down, and at least one.
func NewWeighted[ID ~uint64](members []ID, virtualNodes int, weight func(ID) uint32) *Ring[ID] {
	members = slices.Compact(slices.Sorted(slices.Values(members)))
	virtualNodes = max(virtualNodes, 1)

	positions := make([]uint64, 0, len(members)*virtualNodes)
	ids := make([]ID, 0, cap(positions))
	for _, id := range members {
		for i := range max(virtualNodes*int(cmp.Or(weight(id), 1000))/1000, 1) {
			positions, ids = append(positions, position(uint64(id), uint32(i))), append(ids, id)
		}
	}
	r := &Ring[ID]{members: len(members)}
	r.sort(positions, ids)
	return r
}

// sort fills the ring with the positions in ascending order, and builds first. Positions
// are hashes, so a counting sort by their top bits leaves each about one place from its
// own, and an insertion sort finishes cheaply. Both are stable, so equal positions stay
// ordered by ID.
func (r *Ring[ID]) sort(positions []uint64, ids []ID) {
	topBits := bits.Len(uint(len(positions)))
	r.first, r.shift = make([]uint32, 1<<topBits), 64-topBits
	for _, p := range positions {
		r.first[p>>r.shift]++
	}
	for top := 1; top < len(r.first); top++ {
		r.first[top] += r.first[top-1]
	}
	r.positions, r.ids = make([]uint64, len(positions)), make([]ID, len(ids))
	for i, p := range slices.Backward(positions) {
		r.first[p>>r.shift]--
		at := r.first[p>>r.shift]
		r.positions[at], r.ids[at] = p, ids[i]
	}
	for i := range r.positions {
		for j := i; j > 0 && r.positions[j] < r.positions[j-1]; j-- {
			r.positions[j], r.positions[j-1] = r.positions[j-1], r.positions[j]
			r.ids[j], r.ids[j-1] = r.ids[j-1], r.ids[j]
		}
	}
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
	if r.members == 0 {
		return dst
	}
	i := int(r.first[point>>r.shift])
	for i < len(r.positions) && r.positions[i] < point {
		i++
	}
	return r.walk(dst, i, n)
}

// walk appends the first n distinct members from the i-th position on.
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
// It visits every virtual node, so use Shares to ask about several members.
func (r *Ring[ID]) Share(id ID, n int) float64 { return r.Shares(n)[id] }

// Shares returns, for each member, the fraction of all points that have it among
// their n owners.
func (r *Ring[ID]) Shares(n int) map[ID]float64 {
	shares := make(map[ID]float64, r.members)
	if n >= r.members {
		for _, id := range r.ids {
			shares[id] = 1
		}
		return shares
	}
	var owners []ID
	for i, p := range r.positions {
		previous := r.positions[(i+len(r.positions)-1)%len(r.positions)]
		owners = r.walk(owners[:0], i, n)
		for _, id := range owners {
			shares[id] += float64(p-previous) / (1 << 64) // the first arc wraps, as the subtraction does
		}
	}
	return shares
}
