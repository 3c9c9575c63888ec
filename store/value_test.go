package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestFailedPutLeavesTheEarlierValue(t *testing.T) {
	bulky(t)
	t.Parallel()
	r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib})
	r.put("k", []byte("earlier"), through)
	broken := func(size int) io.Reader {
		return io.MultiReader(bytes.NewReader(content(1, size)), iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	for i, c := range []struct {
		body io.Reader
		o    PutOptions
		want wire.Code
	}{
		{broken(10), PutOptions{}, wire.CodeBadRequest},
		{broken(wire.ChunkSize), PutOptions{}, wire.CodeBadRequest},
		{bytes.NewReader(nil), PutOptions{ContentType: "a\r\nb"}, wire.CodeBadRequest},
		{bytes.NewReader(content(2, 8*mib)), PutOptions{Mode: inMemory}, wire.CodeTooLarge},
		{bytes.NewReader(content(3, 17*mib)), PutOptions{}, wire.CodeTooLarge},
		{bytes.NewReader(content(4, 16*mib)), PutOptions{Mode: through}, wire.CodeTooLarge},
	} {
		if _, err := r.Put(r.ctx, []byte("k"), c.body, c.o); !errors.Is(err, c.want) {
			t.Errorf("case %d: got %v, want %v", i, err, c.want)
		}
		r.want("k", []byte("earlier"))
	}
	for _, key := range []string{"", string(make([]byte, wire.MaxKey+1))} {
		if err := r.tryPut(key, nil, PutOptions{}); err == nil {
			t.Errorf("a key of %d bytes is accepted", len(key))
		}
	}
}

func TestValueLargerThanMemory(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, memory := range []int64{mib, 5 * mib, 10 * mib} {
		r, value := newRig(t, Options{Memory: memory, Disk: 32 * mib}), content(1, 17*mib)
		r.put("k", value, back)
		r.want("k", value)
		r.restart()
		r.want("k", value)
		r.stop()
	}
}

func TestWatchNoticesAWrite(t *testing.T) {
	r := newRig(t, Options{Memory: mib})
	k := r.key("k")
	w := r.Watch(k)
	defer w.Close()
	if _, _, ok := r.TryApply(k, Change{Mode: back}, r.o.Now()); ok {
		t.Error("TryApply took a watched key")
	}
	_, err := r.Apply(r.ctx, k, Change{Descriptor: small([]byte("first")), Unless: w})
	r.must(err)
	if _, err := r.Apply(r.ctx, k, Change{Unless: w}); !errors.Is(err, wire.CodeConflict) {
		t.Errorf("got %v", err)
	}
	r.want("k", []byte("first"))
}

func TestScansSeeBothTiers(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib, Pools: []PoolOptions{{Prefix: "p/", Disk: 4 * mib}}})
	r.put("disk", content(1, 100*kib), back)
	r.put("p/disk", content(2, 101*kib), back)
	r.put("deleted", nil, through)
	r.restart()
	r.remove("deleted")
	r.put("memory", content(3, 102*kib), inMemory)
	keys, chunks := map[string]uint64{}, map[int]string{}
	r.must(r.Scan(r.ctx, func(key []byte, d *wire.Descriptor) error { keys[string(key)] = d.Size / kib; return nil }))
	r.must(r.ScanChunks(r.ctx, func(p *Pool, id wire.ChunkID, size int) error {
		chunks[size/kib] = p.Prefix()
		return p.Lend(r.ctx, id, func(data [][]byte) error {
			if !bytes.Equal(bytes.Join(data, nil), content(size/kib-99, size)) {
				t.Errorf("the chunk of %d bytes is lent with others", size)
			}
			return nil
		})
	}))
	if !maps.Equal(keys, map[string]uint64{"disk": 100, "p/disk": 101, "memory": 102}) || !maps.Equal(chunks, map[int]string{100: "", 101: "p/", 102: ""}) {
		t.Errorf("saw %v and %v", keys, chunks)
	}
}

func TestFillPartAcceptsOnlyWhatHashesToTheID(t *testing.T) {
	r, value := newRig(t, Options{Memory: 4 * mib}), content(1, 200*kib)
	r.put("k", value, back)
	pool, id := r.Pools()[0], r.entry("k").IDs.At(0)
	_, sums, err := pool.Sums(r.ctx, id)
	r.must(err)
	good := append(append(binary.BigEndian.AppendUint32(nil, 200*kib), sums...), value[wire.BlockSize:]...)
	for _, flip := range []int{-1, 1, 3, 10, 100, len(good) - 1} {
		reply, st := bytes.Clone(good), pool.NewStage(nil)
		if flip >= 0 {
			reply[flip] ^= 1
		}
		if err := st.FillPart(r.ctx, bytes.NewReader(reply), len(reply), id, 1); (err == nil) != (flip < 0) {
			t.Errorf("byte %d flipped: %v", flip, err)
		}
		st.Close()
	}
}

func TestStalledUploadsGiveWay(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 8 * mib})
		var stalled sync.WaitGroup
		var ends []io.Closer
		for range 12 {
			body, w := io.Pipe()
			ends = append(ends, body)
			stalled.Go(func() {
				_, err := r.Pools()[0].Split(r.ctx, Upload{
					Body: io.MultiReader(bytes.NewReader(content(1, 3*mib)), body), Size: -1, Limit: 8 * mib,
					Abort: func() { w.CloseWithError(errors.New("aborted")) },
				})
				if !errors.Is(err, wire.CodeBadRequest) {
					t.Errorf("a stalled upload ends with %v", err)
				}
			})
		}
		pass(time.Millisecond)
		if held := r.arena.InUse() * wire.BlockSize; held > 13*mib {
			t.Errorf("uploads hold %d bytes", held)
		}
		began := time.Now()
		r.put("k", content(2, 3*mib), back) // the newest waiter has every other turn
		if waited, aborted := time.Since(began), r.Stats().UploadsAborted; waited > 3*time.Second || aborted == 0 {
			t.Errorf("a put waited %v, and %d uploads were aborted", waited, aborted)
		}
		for _, end := range ends {
			r.must(end.Close())
		}
		stalled.Wait()
	})
}

func TestPeekAndTryApplyAllocateNothing(t *testing.T) {
	r := newRig(t, Options{Memory: 8 * mib, Disk: 8 * mib, SyncDelay: time.Hour})
	now, dst, key := r.o.Now(), make([]byte, 0, 32*kib), []byte("k")
	var p Peeked
	for _, size := range []int{128, 60 * kib, mib} {
		r.put("k", content(1, size), through)
		d, get := small(content(2, size)), &wire.Get{Range: span(0, 100*kib)}
		if allocs := testing.AllocsPerRun(2000, func() {
			if _, ok := r.Peek(new(r.Key(key)), get, now, dst, &p); !ok || p.Version == 0 {
				t.Fatal("no hit")
			}
			p.Release()
			if _, _, ok := r.TryApply(r.Key(key), Change{Descriptor: d, Mode: back}, now); ok != (size < mib) {
				t.Fatalf("TryApply of %d bytes: %v", size, ok)
			}
		}); allocs != 0 {
			t.Errorf("%d bytes: %v allocations", size, allocs)
		}
	}
}

// scattering gives its data in random pieces that cross the buffers.
type scattering struct {
	*bytes.Reader
	rng *rand.Rand
}

func (s scattering) ReadInto(bufs [][]byte) (n int, err error) {
	for left := 1 + s.rng.IntN(5*wire.BlockSize); left > 0 && len(bufs) > 0 && err == nil; bufs = bufs[1:] {
		var got int
		got, err = s.Read(bufs[0][:min(left, len(bufs[0]))])
		n, left = n+got, left-got
	}
	return n, err
}

func TestFillTakesSeveralBlocksInOneRead(t *testing.T) {
	r, rng := newRig(t, Options{Memory: 4 * mib}), rand.New(rand.NewPCG(1, 2))
	for _, blocks := range []int{0, 1, 2, 5, 9} {
		for _, size := range []int{blocks*wire.BlockSize - 1, blocks * wire.BlockSize, blocks*wire.BlockSize + 1} {
			data := content(blocks, max(size, 0))
			for _, limit := range []int{len(data) / 2, len(data), wire.ChunkSize} {
				st, want := r.Pool(nil).NewStage(nil), data[:min(limit, len(data))]
				r.must(st.Fill(r.ctx, scattering{bytes.NewReader(data), rng}, limit))
				if !bytes.Equal(bytes.Join(st.Slices(), nil), want) || st.ID() != wire.HashFarm.ID(want) {
					t.Errorf("%d bytes with a limit of %d gave %d, with the ID %v", len(data), limit, st.Len(), st.ID())
				}
				st.Close()
			}
		}
	}
}
