package order

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"math/bits"

	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
)

// A snapshot says what the policy has learnt, which chunks belong together, and which
// entries are proven. It only steers eviction, so one that is old, missing or damaged
// does no harm.
//
//	"ELCO" | u16 format | u16 0 | 6 x f32 policy.Tuning | u32 count | members |
//	Bloom filter of the proven hashes | u32 CRC-32C of all before
//	member: 4 bytes of its ID | 4 of the next in its value | u8 commits
const (
	snapshotMagic = "ELCO\x00\x02\x00\x00"
	membersOffset = len(snapshotMagic) + 4*len(policy.Tuning{}) + 4
	memberSize    = 9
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
	o.mu.Lock()
	tuning, proven := o.policy.Tuning(), 0
	for l := table.List(1); l <= policy.MaxLists; l++ {
		if o.policy.Proven(l) {
			proven += o.x.Count(l)
		}
	}
	o.mu.Unlock()
	members := o.members(limit / 2)
	if proven == 0 && len(members) == 0 {
		return nil
	}
	size := min(membersOffset+len(members)+2*proven+64, limit-4)
	b := append(make([]byte, 0, size+4), snapshotMagic...)
	for _, value := range tuning {
		b = binary.BigEndian.AppendUint32(b, math.Float32bits(value))
	}
	b = append(binary.BigEndian.AppendUint32(b, uint32(len(members)/memberSize)), members...)
	f := filter(b[len(b):size])
	room := 2 * len(f)
	o.walk(func(r table.Ref) bool {
		if o.policy.Proven(o.x.node(r).list()) {
			f.add(o.x.Info(r).Hash)
			room--
		}
		return room > 0
	})
	return binary.BigEndian.AppendUint32(b[:size], checksum(b[:size]))
}

// members encodes the chunks that are linked to siblings or shared, in at most limit bytes.
func (o *Order) members(limit int) (b []byte) {
	o.walk(func(r table.Ref) bool {
		if !isItem(r) {
			return false
		}
		if it := o.x.item(r); it.next != (short{}) || it.shared() {
			id := shortID(it.id)
			b = append(append(append(b, id[:]...), it.next[:]...), it.commits)
		}
		return len(b)+memberSize <= limit
	})
	return b
}

// walk visits the items and then the records, under the lock, until visit returns false.
// Entries move only downwards, so a walk from the top meets all that stay.
func (o *Order) walk(visit func(table.Ref) (more bool)) {
	const step = 4096
	for r, more := table.Ref(refMask), true; more; {
		o.mu.Lock()
		for n := 0; n < step && more; n++ {
			r = o.x.below(r)
			more = r != 0 && visit(r)
		}
		o.mu.Unlock()
	}
}

// below returns the highest Ref in use under r, or 0.
func (x *nodes) below(r table.Ref) table.Ref {
	r = min(r-1, x.lastItem())
	if isItem(r) {
		return r
	}
	return min(r, table.Ref(x.records.Len()))
}

// ApplySnapshot applies a snapshot to the entries that are added until done is called.
// It reports whether the snapshot is valid.
func (o *Order) ApplySnapshot(b []byte) (done func(), ok bool) {
	tuning, members, proven, ok := parseSnapshot(b)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.policy.SetTuning(tuning)
	o.wasProven = proven
	return func() { o.finishSnapshot(members) }, ok
}

func (o *Order) finishSnapshot(members []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.wasProven, o.changes = nil, 0
	// Some value may have each chunk, so a put that finds one there makes it shared.
	for i := range o.x.items.Len() {
		o.x.items.At(i).commits = 1
	}
	for ; len(members) > 0 && !o.closed; members = members[memberSize:] {
		if r := o.x.findShort(short(members)); r != 0 {
			o.x.item(r).membership = membership{next: short(members[4:]), commits: min(members[8], 2)}
		}
	}
}

func parseSnapshot(b []byte) (tuning policy.Tuning, members []byte, proven filter, ok bool) {
	end := len(b) - 4
	if end < membersOffset || string(b[:len(snapshotMagic)]) != snapshotMagic || binary.BigEndian.Uint32(b[end:]) != checksum(b[:end]) {
		return tuning, nil, nil, false
	}
	length := memberSize * int64(binary.BigEndian.Uint32(b[membersOffset-4:]))
	rest := b[membersOffset:end]
	if length > int64(len(rest)) {
		return tuning, nil, nil, false
	}
	for i := range tuning {
		tuning[i] = math.Float32frombits(binary.BigEndian.Uint32(b[len(snapshotMagic)+4*i:]))
	}
	return tuning, rest[:length], rest[length:], true
}
