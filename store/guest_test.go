package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// guestRig is a store that is given chunks of 1 MiB by their numbers.
type guestRig struct {
	*testing.T
	pool *Pool
}

func newGuestRig(t *testing.T, o Options) guestRig {
	s, err := Open(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return guestRig{t, s.Pool(nil)}
}

func (r guestRig) stage(number int, use func(*Stage)) wire.IDs {
	st := r.pool.NewStage(nil)
	defer st.Close()
	if err := errors.Join(st.Reserve(r.Context(), 1<<20), st.Fill(r.Context(), rand.NewChaCha8([32]byte{byte(number)}), 1<<20)); err != nil {
		r.Fatal(err)
	}
	use(st)
	return wire.IDs(nil).Add(st.ID())
}

// own puts the chunks from one number to below another.
func (r guestRig) own(from, to int) (ids wire.IDs) {
	for number := from; number < to; number++ {
		var err error
		id := r.stage(number, func(st *Stage) { err = st.Store(r.Context(), wire.WriteDefault) })
		if err == nil {
			_, err = r.pool.Commit(r.Context(), id, wire.WriteDefault)
		}
		if err != nil {
			r.Fatal(err)
		}
		ids = append(ids, id...)
	}
	return ids
}

func (r guestRig) count(ids wire.IDs, has func(ChunkState) bool) (count int) {
	for i := range ids.Len() {
		if has(r.pool.Chunk(ids.At(i))) {
			count++
		}
	}
	return count
}

func chunkPresent(c ChunkState) bool { return c.Size > 0 }
func chunkOnDisk(c ChunkState) bool  { return c.Disk }

func TestGuestsTakeOnlySpareMemory(t *testing.T) {
	t.Parallel()
	r := newGuestRig(t, Options{Memory: 16 << 20})
	owned := r.own(0, 10)
	var guests wire.IDs
	for number := 100; number < 130; number++ {
		guests = append(guests, r.stage(number, (*Stage).CacheGuest)...)
		r.pool.Use(guests)
	}
	if kept, cached := r.count(owned, chunkPresent), r.count(guests, chunkPresent); kept != 10 || cached < 4 {
		t.Errorf("%d of 10 owned chunks are left, beside %d guests", kept, cached)
	}
	owned = append(owned, r.own(10, 30)...)
	before := r.count(owned, chunkPresent)
	r.stage(200, func(st *Stage) {
		if st.HoldGuest() {
			t.Error("full memory holds a guest")
		}
		st.CacheGuest()
	})
	if kept, cached := r.count(owned, chunkPresent), r.count(guests, chunkPresent); kept != before || cached != 0 {
		t.Errorf("%d of %d owned chunks are left, beside %d guests", kept, before, cached)
	}
}

func TestAFullPoolWithAnOriginStillTakesWhatIsBeingRead(t *testing.T) {
	t.Parallel()
	r := newGuestRig(t, Options{Memory: 16 << 20, Pools: []PoolOptions{{Prefix: "o/", HasOrigin: true}}})
	r.pool = r.pool.store.Pool([]byte("o/"))
	owned := r.own(0, 30)
	before := r.count(owned, chunkPresent)
	for number := 100; number < 130; number++ {
		if r.count(r.stage(number, (*Stage).CacheGuest), chunkPresent) != 1 {
			t.Fatalf("guest %d was not kept", number)
		}
	}
	// One more makes way for the stage that each guest arrives in.
	if kept := r.count(owned, chunkPresent); kept < before-2 {
		t.Errorf("%d of %d owned chunks are left: the guests do not replace each other", kept, before)
	}
}

func TestGuestsLeaveTheDiskFirst(t *testing.T) {
	t.Parallel()
	r := newGuestRig(t, Options{Memory: 8 << 20, Disk: 24 << 20, Dir: t.TempDir(), Write: wire.WriteThrough})
	owned, guests := r.own(0, 8), r.own(8, 16)
	for i := range guests.Len() {
		r.pool.SetGuest(guests.At(i), true)
	}
	r.pool.Use(guests)
	regained := guests[:wire.IDSize]
	r.pool.SetGuest(regained.At(0), false)
	owned = append(append(owned, regained...), r.own(16, 26)...)
	if kept, left := r.count(owned, chunkOnDisk), r.count(guests, chunkOnDisk); kept != owned.Len() || left == guests.Len() {
		t.Errorf("the disk has %d of %d owned chunks, and %d of %d guests", kept, owned.Len(), left, guests.Len())
	}
}

func TestHitsAreLoggedOnceAndBounded(t *testing.T) {
	t.Parallel()
	r := newGuestRig(t, Options{Memory: 16 << 20})
	s, key := r.pool.store, []byte("k")
	if _, err := s.Put(t.Context(), key, bytes.NewReader(make([]byte, 1<<20)), PutOptions{}); err != nil {
		t.Fatal(err)
	}
	s.LogHits(true)
	for round := range 2 {
		for range 3 {
			reader, err := s.Get(t.Context(), key, wire.Range{})
			if err == nil {
				_, err = io.Copy(io.Discard, reader.Stream(t.Context()))
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		hits := s.TakeHits()
		if len(hits.Keys) != 1 || hits.Keys[0] != wire.KeyPoint(key) || hits.Chunks[r.pool].Len() != 1 {
			t.Errorf("round %d logged %+v", round, hits)
		}
		s.CountHits(hits)
		if echo := s.TakeHits(); len(echo.Keys)+len(echo.Chunks) > 0 {
			t.Errorf("another store's hits were logged: %+v", echo)
		}
	}
	for i := range 3 * MaxHits {
		s.Use(s.Key([]byte{byte(i), byte(i >> 8)}))
	}
	if count := len(s.TakeHits().Keys); count != MaxHits {
		t.Errorf("%d keys were logged", count)
	}
}

// The chunks are read in turn, as two readers side by side would.
func TestFinishedRangesAreEvictedTogether(t *testing.T) {
	t.Parallel()
	r := newGuestRig(t, Options{Memory: 21 << 20, Shards: 1, Policy: Policy{Name: "lru"}})
	s := r.pool.store
	s.LogHits(true)
	var readers []*Reader
	for _, key := range []string{"a", "b"} {
		_, err := s.Put(t.Context(), []byte(key), io.LimitReader(rand.NewChaCha8([32]byte{1: key[0]}), 2*wire.ChunkSize), PutOptions{})
		if err != nil {
			t.Fatal(err)
		}
		reader, err := s.Get(t.Context(), []byte(key), wire.Range{})
		if err != nil {
			t.Fatal(err)
		}
		readers = append(readers, reader)
	}
	for step := range 4 {
		if _, err := io.CopyN(io.Discard, readers[step%2].Stream(t.Context()), wire.ChunkSize); err != nil {
			t.Fatal(err)
		}
	}
	a, b := readers[0].Descriptor().IDs, readers[1].Descriptor().IDs
	ranges := s.TakeHits().Ranges
	if !bytes.Equal(ranges[r.pool], slices.Concat(a, b)) {
		t.Fatalf("the ranges have the chunks %x", ranges[r.pool])
	}
	s.CountHits(Hits{Ranges: ranges})
	for number := 0; r.count(slices.Concat(a, b), chunkPresent) > 2; number++ {
		r.own(number, number+1)
	}
	if kept := r.count(b, chunkPresent); kept != 2 {
		t.Errorf("the later value has %d of its 2 chunks", kept)
	}
}

// BenchmarkPeek shows what the log of hits adds to a hit in memory.
func BenchmarkPeek(b *testing.B) {
	s, err := Open(Options{Memory: 64 << 20})
	if err != nil {
		b.Fatal(err)
	}
	defer s.Close() //nolint:errcheck // it has no disk
	keys := make([]Key, 100_000)
	for i := range keys {
		keys[i] = s.Key(fmt.Append(nil, "key", i))
		if _, err := s.Put(b.Context(), keys[i].Bytes(), bytes.NewReader(make([]byte, 100)), PutOptions{}); err != nil {
			b.Fatal(err)
		}
	}
	for _, count := range []int{1000, len(keys)} {
		for _, logged := range []bool{false, true} {
			b.Run(fmt.Sprint("keys=", count, "/logged=", logged), func(b *testing.B) {
				s.LogHits(logged)
				var get wire.Get
				var peeked Peeked
				buf, now := make([]byte, 0, 100), time.Now()
				for i := 0; b.Loop(); i++ {
					s.Peek(&keys[i%count], &get, now, buf, &peeked)
					if i%200_000 == 0 { // a batch at a million hits a second
						s.CountHits(s.TakeHits())
					}
				}
			})
		}
	}
}
