package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// unownedRig is a store that is given chunks of 1 MiB by their numbers.
type unownedRig struct {
	*testing.T
	pool *Pool
}

func newUnownedRig(t *testing.T, o Options) unownedRig {
	s, err := Open(o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return unownedRig{t, s.Pool(nil)}
}

func (r unownedRig) stage(number int, use func(*Stage)) wire.IDs {
	st := r.pool.NewStage(nil)
	defer st.Close()
	if err := errors.Join(st.Reserve(r.Context(), 1<<20), st.Fill(r.Context(), rand.NewChaCha8([32]byte{byte(number)}), 1<<20)); err != nil {
		r.Fatal(err)
	}
	use(st)
	return wire.IDs(nil).Add(st.ID())
}

// own puts the chunks from one number to below another.
func (r unownedRig) own(from, to int) (ids wire.IDs) {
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

func (r unownedRig) count(ids wire.IDs, has func(ChunkState) bool) (count int) {
	for i := range ids.Len() {
		if has(r.pool.Chunk(ids.At(i))) {
			count++
		}
	}
	return count
}

func chunkPresent(c ChunkState) bool { return c.Size > 0 }
func chunkOnDisk(c ChunkState) bool  { return c.Disk }

func TestUnownedCopiesTakeOnlySpareMemory(t *testing.T) {
	t.Parallel()
	r := newUnownedRig(t, Options{Memory: 16 << 20})
	owned := r.own(0, 10)
	var unowned wire.IDs
	for number := 100; number < 130; number++ {
		unowned = append(unowned, r.stage(number, (*Stage).CacheUnowned)...)
		r.pool.Use(unowned)
	}
	if kept, cached := r.count(owned, chunkPresent), r.count(unowned, chunkPresent); kept != 10 || cached < 4 {
		t.Errorf("%d of 10 owned chunks are left, beside %d unowned copies", kept, cached)
	}
	owned = append(owned, r.own(10, 30)...)
	before := r.count(owned, chunkPresent)
	r.stage(200, func(st *Stage) {
		if st.PinUnowned() {
			t.Error("full memory holds an unowned copy")
		}
		st.CacheUnowned()
	})
	if kept, cached := r.count(owned, chunkPresent), r.count(unowned, chunkPresent); kept != before || cached != 0 {
		t.Errorf("%d of %d owned chunks are left, beside %d unowned copies", kept, before, cached)
	}
}

// otherStore is the Source of a value whose chunks are all unowned copies.
type otherStore struct {
	localSource
	pool  *Pool
	tier  wire.Tier
	ahead atomic.Int32 // calls for read-ahead
}

func (*otherStore) IsUnowned(wire.ChunkID) bool { return true }

func (o *otherStore) Fetch(ctx context.Context, n Need) (Fetched, error) {
	if n.Ahead {
		o.ahead.Add(1)
	}
	data := content(1000+n.Index, n.Size)
	reply := binary.BigEndian.AppendUint32(nil, uint32(n.Size))
	reply = slices.Concat(reply, blockSums(data), data[n.First*wire.BlockSize:][:n.Count*wire.BlockSize])
	st := o.pool.NewStage(nil)
	err := st.ReserveUnowned(ctx, n)
	if err == nil {
		err = st.FillPart(ctx, bytes.NewReader(reply), len(reply), n.ID, n.First)
	}
	if err != nil {
		st.Close()
		return Fetched{}, err
	}
	st.CacheUnowned()
	return Fetched{ID: n.ID, Stage: st, Tier: o.tier}, nil
}

// readOthers reads a value of others' chunks from a tier, and returns how many were read ahead.
func (r *rig) readOthers(pool *Pool, tier wire.Tier) int {
	const chunks = 6
	d := &wire.Descriptor{Size: chunks * wire.ChunkSize, Chunked: chunks * wire.ChunkSize}
	for i := range chunks {
		d.IDs = d.IDs.Add(r.opts.Hash.Sum(blockSums(content(1000+i, wire.ChunkSize))))
	}
	source := &otherStore{pool: pool, tier: tier}
	reader := pool.NewReader(Entry{Descriptor: d}, source, false)
	_, err := io.Copy(io.Discard, reader.Stream(r.ctx))
	r.must(errors.Join(err, reader.Close()))
	return int(source.ahead.Load())
}

func TestReadingOthersChunksLosesNothing(t *testing.T) {
	bulky(t)
	for _, disk := range []int64{0, 128 * mib} {
		t.Run(fmt.Sprint("disk=", disk), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: 32 * mib, Disk: disk})
				for i := range 30 { // every other one is in memory alone
					r.put(name("v", i), filling("v", i, mib), modes[i%2])
				}
				pass(10 * time.Second)
				ahead := r.readOthers(r.Pool(nil), wire.TierPeer)
				pass(time.Second)
				if kept := r.holds("v", 30, mib); kept != 30 || (ahead > 0) != (disk > 0) {
					t.Errorf("%d of 30 values are left, after %d chunks were read ahead", kept, ahead)
				}
			})
		})
	}
}

func TestAFullPoolReadsAheadWhileItFillsFromAnOrigin(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 32 * mib})
		r.fill("v", 40, mib, inMemory)
		if ahead := r.readOthers(r.Pool(nil), wire.TierOrigin); ahead < 4 {
			t.Errorf("%d of 6 chunks were read ahead", ahead)
		}
	})
}

func TestEveryExcerptOfALongReadIsLogged(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{Memory: 64 * mib})
	r.put("k", content(1, 4*wire.ChunkSize), inMemory)
	r.LogHits(true)
	e := r.entry("k")
	all := e.IDs
	e.IDs = all[:2*wire.IDSize]
	reader := r.Pool(nil).NewReader(e, localSource{r.key("k"), e.Version}, false)
	_, err := io.Copy(io.Discard, reader.Stream(r.ctx))
	r.must(errors.Join(err, reader.Close()))
	if logged := r.TakeHits().Ranges[r.Pool(nil)]; !bytes.HasPrefix(logged, all[:2*wire.IDSize]) || !bytes.HasSuffix(logged, all[2*wire.IDSize:]) || logged.Len() > 6 {
		t.Errorf("logged %x of %x", logged, all)
	}
}

func TestDeleteLeavesATwinWarmInMemory(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{Memory: 16 * mib, Policy: Policy{Name: "lru"}})
	r.fill("old", 14, mib, inMemory)
	r.put("twin", content(1, mib), inMemory)
	r.put("alias", content(1, mib), inMemory)
	r.remove("alias")
	r.fill("new", 4, mib, inMemory)
	r.want("twin", content(1, mib))
}

func TestUnownedCopiesLeaveTheDiskFirst(t *testing.T) {
	t.Parallel()
	r := newUnownedRig(t, Options{Memory: 8 << 20, Disk: 24 << 20, Dir: t.TempDir(), Write: wire.WriteThrough})
	owned, unowned := r.own(0, 8), r.own(8, 16)
	for i := range unowned.Len() {
		r.pool.SetUnowned(unowned.At(i), true)
	}
	r.pool.Use(unowned)
	regained := unowned[:wire.IDSize]
	r.pool.SetUnowned(regained.At(0), false)
	owned = append(append(owned, regained...), r.own(16, 26)...)
	if kept, left := r.count(owned, chunkOnDisk), r.count(unowned, chunkOnDisk); kept != owned.Len() || left == unowned.Len() {
		t.Errorf("the disk has %d of %d owned chunks, and %d of %d unowned copies", kept, owned.Len(), left, unowned.Len())
	}
}

func TestHitsAreLoggedOnceAndBounded(t *testing.T) {
	t.Parallel()
	r := newUnownedRig(t, Options{Memory: 16 << 20})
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
	for i := range 3 * maxHits {
		s.Use(s.Key([]byte{byte(i), byte(i >> 8)}))
	}
	if count := len(s.TakeHits().Keys); count != maxHits {
		t.Errorf("%d keys were logged", count)
	}
}

// The chunks are read in turn, as two readers side by side would.
func TestFinishedRangesAreEvictedTogether(t *testing.T) {
	t.Parallel()
	r := newUnownedRig(t, Options{Memory: 21 << 20, Shards: 1, Policy: Policy{Name: "lru"}})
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
