package arena

import (
	"math/bits"
	"math/rand/v2"

	"github.com/elcache/elcache/store/internal/cpucache"
)

// Chains lets Buckets walk the entries of a hash table. Entries are numbered
// from 1; 0 ends a chain.
type Chains interface {
	// Link returns an entry's hash, and the field that holds its successor.
	Link(entry uint32) (hash uint64, next *uint32)
}

// Buckets holds the chain heads of a hash table that grows and shrinks by
// linear hashing: a bucket at a time, so that no operation pays for a rehash.
// It is not safe for concurrent use.
type Buckets struct {
	heads Vector[uint32]
	seed  uint64 // keeps clients from aiming keys at one bucket
	mask  uint64 // the smallest 2^n - 1 that covers every bucket
}

// NewBuckets returns a table of one bucket.
func NewBuckets(a *Arena) Buckets {
	b := Buckets{heads: NewVector[uint32](a), seed: rand.Uint64()}
	b.heads.Push(0)
	return b
}

// Close releases the table's blocks.
func (b *Buckets) Close() { b.heads.Clear() }

// Blocks returns the number of blocks that the table holds.
func (b *Buckets) Blocks() int { return b.heads.Blocks() }

func (b *Buckets) spread(hash uint64) uint64 {
	hi, lo := bits.Mul64(hash^b.seed, 0x9E3779B97F4A7C15)
	return hi ^ lo
}

func (b *Buckets) index(spread uint64) int {
	i := spread & b.mask
	if i >= uint64(b.heads.Len()) {
		i &= b.mask >> 1
	}
	return int(i)
}

// Head returns the head of the chain for hash, valid until the next Fit.
func (b *Buckets) Head(hash uint64) *uint32 { return b.heads.At(b.index(b.spread(hash))) }

// PrefetchHeads sets heads[i] to the Head of hashes[i], and starts to load each into the
// processor's cache.
func (b *Buckets) PrefetchHeads(hashes []uint64, heads []*uint32) {
	for i, hash := range hashes {
		heads[i] = b.Head(hash)
		cpucache.Prefetch(heads[i])
	}
}

// Next returns the first entry of the chain at cursor, and the cursor of the
// following chain, which is 0 after the last. A walk from 0 meets every entry
// that stays in the table at least once, however the table changes between
// steps, because it counts with the bits reversed.
func (b *Buckets) Next(cursor uint64) (head uint32, next uint64) {
	next = bits.Reverse64(bits.Reverse64(cursor|^b.mask) + 1)
	i := b.index(cursor)
	if half := b.mask>>1 + 1; uint64(i)|half >= uint64(b.heads.Len()) && b.mask > 0 {
		// Not split yet: the chain stands for two cursors.
		next = bits.Reverse64(bits.Reverse64(cursor|^(b.mask>>1)) + 1)
	}
	return *b.heads.At(i), next
}

// Fit moves a few steps towards the wanted number of buckets. Call it after
// each insertion and removal.
func (b *Buckets) Fit(want int, c Chains) {
	for range 4 {
		switch n := b.heads.Len(); {
		case n < want:
			b.split(c)
		case n > 2*want+64:
			b.merge(c)
		default:
			return
		}
	}
}

func (b *Buckets) split(c Chains) {
	added := b.heads.Len()
	b.heads.Push(0)
	b.mask = 1<<bits.Len(uint(added)) - 1
	from := b.heads.At(added & int(b.mask>>1))
	entry := *from
	*from = 0
	b.refile(entry, c)
}

func (b *Buckets) merge(c Chains) {
	entry := b.heads.Pop()
	b.mask = 1<<bits.Len(uint(b.heads.Len()-1)) - 1
	b.refile(entry, c)
}

func (b *Buckets) refile(entry uint32, c Chains) {
	for entry != 0 {
		hash, next := c.Link(entry)
		head := b.Head(hash)
		entry, *next, *head = *next, *head, entry
	}
}
