package memory

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/wire"
)

func newShard(t testing.TB, capacity, dirtyLimit int64) *Shard {
	return newShardWith(t, Options{Capacity: capacity, DirtyLimit: dirtyLimit})
}

func newShardWith(t testing.TB, o Options) *Shard {
	a, err := arena.New(int(o.Capacity/arena.BlockSize)+32, false)
	if err != nil {
		t.Fatal(err)
	}
	o.Arena, o.Kick = a, func() {}
	s, err := New(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.Close()
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// driver puts and gets values of 128 bytes under numbered keys.
type driver struct {
	*Shard
	t      testing.TB
	buf    [16]byte
	change Change
}

func newDriver(t testing.TB, capacity, dirtyLimit int64) *driver {
	return &driver{Shard: newShard(t, capacity, dirtyLimit), t: t, change: Change{
		Descriptor: &wire.Descriptor{Size: 128, Tail: make([]byte, 128)}, Version: 1, NoWait: true,
	}}
}

func (d *driver) key(i int) Key {
	binary.BigEndian.PutUint64(d.buf[:], uint64(i))
	return Key{Bytes: d.buf[:], Hash: wire.KeyPoint(d.buf[:])}
}

func (d *driver) put(i int) {
	if _, status := d.Apply(d.key(i), &d.change); status != Done {
		d.t.Fatalf("put %d: status %d", i, status)
	}
}

// refuser counts the records that a sweep would write, and lets none through.
type refuser int

func (r *refuser) Admit(int64, bool) bool      { *r++; return false }
func (*refuser) Reserve(*disk.Space, int) bool { return false }

func TestPressureForcesOutChangingRecords(t *testing.T) {
	for count, want := range map[int]refuser{40: 0, 80: 0, 85: 17, 90: 18, 95: 38, 100: 40} {
		d := newDriver(t, 1<<20, 1<<20)
		d.change.Dirty = true
		for i := range 2 * count {
			d.put(i % count)
		}
		d.DirtyLimit = d.dirty / int64(count) * 100
		var written refuser
		d.Sweep(Timed, &written)
		if written != want {
			t.Errorf("at %d%% of the budget a sweep writes %d of %d records, want %d", count, written, count, want)
		}
		if oldest := d.Lookup(d.key(0), Excerpt{}, nil, 0, false); oldest.Dirty != (want == 0) {
			t.Errorf("at %d%% the oldest record is dirty: %v", count, oldest.Dirty)
		}
		d.Sweep(Timed, &written)
		if int(written) != count {
			t.Errorf("the next sweep leaves %d records that stopped changing", count-int(written))
		}
	}
}

func TestDirtyRecordsAreNeverEvicted(t *testing.T) {
	d := newDriver(t, 1<<20, 1<<20)
	d.change.Dirty = true
	for i := range 1000 {
		d.put(i)
	}
	d.change.Dirty = false
	for i := range 20000 {
		d.put(1000 + i)
	}
	for i := range 1000 {
		if f := d.Lookup(d.key(i), Excerpt{}, nil, 0, false); f.Place != InMemory {
			t.Fatalf("record %d is gone", i)
		}
	}
}

func TestKeysWithOneHashAreToldApart(t *testing.T) {
	d := newDriver(t, 1<<20, 1<<20)
	d.put(1)
	if f := d.Lookup(Key{Bytes: []byte("another"), Hash: d.key(1).Hash}, Excerpt{}, nil, 0, true); f.Place != Nowhere {
		t.Errorf("found %+v", f)
	}
}

const benchKeys = 100_000

func filled(b *testing.B, capacity int64) *driver {
	d := newDriver(b, capacity, capacity)
	for i := range benchKeys {
		d.put(i)
	}
	b.ReportAllocs()
	return d
}

func BenchmarkHit(b *testing.B) {
	d, dst := filled(b, 64<<20), make([]byte, 0, 128)
	var p Pinned
	var q PeekResult
	for i := 0; b.Loop(); i++ {
		if _, place := d.Peek(new(d.key(i*7919%benchKeys)), &wire.Get{}, 0, 128, dst, &p, &q); place != InMemory {
			b.Fatal("a miss")
		}
	}
}

func BenchmarkOverwrite(b *testing.B) {
	d := filled(b, 64<<20)
	for i := 0; b.Loop(); i++ {
		d.put(i * 7919 % benchKeys)
	}
}

func BenchmarkEvictingPut(b *testing.B) {
	d := filled(b, 16<<20)
	for i := benchKeys; b.Loop(); i++ {
		d.put(i)
	}
}

func TestATimedPinEndsByItsOwnClock(t *testing.T) {
	s := newShard(t, 1<<20, 1<<20)
	part := Part{Chunk: Chunk{Size: 1}, Sums: make([]byte, wire.IDSize), Blocks: []arena.Block{s.Arena.Alloc()}}
	defer part.Release(s.Arena)
	if status := s.PutChunk(part, Intent{PinUntil: time.Minute}); status != Done {
		t.Fatalf("status %d", status)
	}
	s.Expire(time.Hour.Milliseconds(), nil) // the system's clock has jumped
	s.ExpirePins(time.Minute - 1)
	if len(s.timedPins) != 1 {
		t.Fatal("the pin ended early")
	}
	s.ExpirePins(time.Minute)
	if len(s.timedPins) != 0 || s.timedPinWeight != 0 {
		t.Errorf("%d pins of %d bytes outlived their time", len(s.timedPins), s.timedPinWeight)
	}
}
