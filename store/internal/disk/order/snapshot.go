package order

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"math/bits"

	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
)

// A snapshot says what the policy has learnt, and which entries are proven. It
// only steers eviction, so one that is old, missing or damaged does no harm.
//
//	"ELCO" | u16 format | u16 0 | 6 x f32 policy.Lessons | Bloom filter of the
//	proven hashes | u32 CRC-32C of all before
const (
	snapshotMagic = "ELCO\x00\x01\x00\x00"
	filterOffset  = len(snapshotMagic) + 4*len(policy.Lessons{})
	// A filter has from 4 to 16 bits for each hash, and so errs in 16% to 0.3% of cases.
	filterProbes = 4
)

type filter []byte

func (f filter) bit(hash uint64, probe int) (b *byte, mask byte) {
	hi, lo := bits.Mul64(hash+uint64(probe)*0xD6E8FEB86659FD93, 0x9E3779B97F4A7C15)
	hi, lo = bits.Mul64(hi^lo, 0xD6E8FEB86659FD93)
	i, _ := bits.Mul64(hi^lo, 8*uint64(len(f)))
	return &f[i/8], 1 << (i % 8)
}

func (f filter) add(hash uint64) {
	for probe := range filterProbes {
		b, mask := f.bit(hash, probe)
		*b |= mask
	}
}

func (f filter) has(hash uint64) bool {
	for probe := 0; probe < filterProbes && len(f) > 0; probe++ {
		if b, mask := f.bit(hash, probe); *b&mask == 0 {
			return false
		}
	}
	return len(f) > 0
}

func checksum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }

// Changes returns a number that stays the same while a new snapshot is not worth
// taking, and how many entries one would have to visit.
func (o *Order) Changes() (changes uint64, entries int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.changes, o.x.Len()
}

// Snapshot returns a snapshot of at most limit bytes, or nil if there is nothing
// to tell. It holds the lock only for short steps.
func (o *Order) Snapshot(limit int) []byte {
	const step = 4096
	o.mu.Lock()
	lessons, proven := o.policy.Lessons(), 0
	for l := table.List(1); l <= policy.MaxLists; l++ {
		if o.policy.Proven(l) {
			proven += o.x.Count(l)
		}
	}
	o.mu.Unlock()
	if proven == 0 {
		return nil
	}
	size := min(filterOffset+2*proven+64, limit-4)
	b := append(make([]byte, 0, size+4), snapshotMagic...)
	for _, lesson := range lessons {
		b = binary.BigEndian.AppendUint32(b, math.Float32bits(lesson))
	}
	b = b[:size]
	f := filter(b[filterOffset:])
	// Entries move only downwards, so a walk from the top meets all that stay.
	for r, room := table.Ref(refMask), 2*len(f); r > 0 && room > 0; {
		o.mu.Lock()
		for n := 0; n < step && room > 0; n++ {
			r = o.x.below(r)
			if r == 0 {
				break
			}
			if o.policy.Proven(o.x.node(r).list()) {
				f.add(o.x.Info(r).Hash)
				room--
			}
		}
		o.mu.Unlock()
	}
	return binary.BigEndian.AppendUint32(b, checksum(b))
}

// below returns the highest Ref in use under r, or 0.
func (x *nodes) below(r table.Ref) table.Ref {
	r = min(r-1, x.lastItem())
	if isItem(r) {
		return r
	}
	return min(r, table.Ref(x.records.Len()))
}

// Recall applies a snapshot to the entries that are added until done is called.
// It reports whether the snapshot is valid.
func (o *Order) Recall(b []byte) (done func(), ok bool) {
	done = func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.recalled, o.changes = nil, 0
	}
	end := len(b) - 4
	if end < filterOffset || string(b[:len(snapshotMagic)]) != snapshotMagic || binary.BigEndian.Uint32(b[end:]) != checksum(b[:end]) {
		return done, false
	}
	var lessons policy.Lessons
	for i := range lessons {
		lessons[i] = math.Float32frombits(binary.BigEndian.Uint32(b[len(snapshotMagic)+4*i:]))
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.policy.Learn(lessons)
	o.recalled = b[filterOffset:end]
	return done, true
}
