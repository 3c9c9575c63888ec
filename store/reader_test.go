package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/elcache/elcache/wire"
)

func TestRangesAtEveryEdge(t *testing.T) {
	bulky(t)
	t.Parallel()
	value := content(1, 2*wire.ChunkSize+wire.BlockSize+100)
	for _, tier := range []wire.Tier{wire.TierMemory, wire.TierDisk} {
		t.Run(tier.String(), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: 32 * mib, Disk: 32 * mib})
				r.put("k", value, through)
				edges := []int{len(value)}
				for at := 0; at < len(value); at += wire.BlockSize {
					edges = append(edges, at)
				}
				reads := []func(string, wire.Range) ([]byte, wire.Tier, error){r.getNoPromote, r.get, r.serve}
				for e, edge := range edges {
					for from := max(edge-1, 0); from <= min(edge+1, len(value)-1); from++ {
						for i, to := range []int{edge, edge + 1, edge + 2, edge + wire.BlockSize - 1, edge + wire.BlockSize, edge + wire.BlockSize + 1} {
							if to <= from {
								continue
							}
							if tier == wire.TierDisk {
								r.must(r.demote("k"))
							}
							got, at, err := reads[(e+i)%3]("k", span(from, to-from))
							synctest.Wait()
							if err != nil || at != tier || !bytes.Equal(got, value[from:min(to, len(value))]) {
								t.Fatalf("[%d, %d) gives %s from %v, error %v", from, to, brief(got), at, err)
							}
						}
					}
				}
				if got, _, err := r.serve("k", span(len(value), 0)); err != nil || len(got) != 0 {
					t.Errorf("the range at the end gives %s, error %v", brief(got), err)
				}
				if _, _, err := r.serve("k", span(len(value)+1, 0)); !errors.Is(err, wire.CodePastEnd) {
					t.Errorf("a range past the end gives %v", err)
				}
			})
		})
	}
}

// The descriptor of this value fills blocks, and a reader needs several excerpts.
func TestRangesOfAHugeValueWithATail(t *testing.T) {
	bulky(t)
	r := newRig(t, Options{Memory: 32 * mib, Disk: 32 * mib})
	parts := [][]byte{content(1, wire.ChunkSize), content(2, wire.ChunkSize), content(3, wire.ChunkSize)}
	r.put("parts", bytes.Join(parts, nil), through)
	const chunks = 5000
	d := &wire.Descriptor{Chunked: chunks * wire.ChunkSize, Size: chunks*wire.ChunkSize + 500, Tail: content(4, 500)}
	for i := range chunks {
		d.IDs = d.IDs.Add(r.entry("parts").IDs.At(i % 3))
	}
	_, err := r.Apply(r.ctx, r.key("huge"), Change{Descriptor: d, Mode: through})
	r.must(err)
	for range 2 {
		rd, err := r.Get(r.ctx, []byte("huge"), span(0, 1))
		r.must(err)
		for _, i := range []int{1, 1024, 1025, 4096, chunks, 7} {
			next := parts[i%3]
			if i == chunks {
				next = d.Tail
			}
			r.must(rd.Select(span(i*wire.ChunkSize-9, 20)))
			if got, _, err := r.readAll(rd); err != nil || !bytes.Equal(got, append(bytes.Clone(parts[(i-1)%3][wire.ChunkSize-9:]), next[:11]...)) {
				t.Fatalf("at chunk %d: %s, error %v", i, brief(got), err)
			}
		}
		r.restart()
	}
	rd, err := r.Get(r.ctx, []byte("huge"), span(0, 1))
	r.must(err)
	r.put("huge", []byte("another"), back)
	r.must(rd.Select(span(3000*wire.ChunkSize, 1)))
	if _, _, err := r.readAll(rd); !errors.Is(err, wire.CodeConflict) {
		t.Errorf("reading on in a replaced value gives %v", err)
	}
}

func TestPinnedBytesOutliveTheirValue(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib})
	r.put("k", content(1, mib), back)
	rd, err := r.Get(r.ctx, []byte("k"), wire.Range{})
	r.must(err)
	parts, err := rd.Next(r.ctx, 200*kib)
	r.must(err)
	r.remove("k")
	r.fill("flood", 16, mib, back)
	if !bytes.Equal(bytes.Join(parts, nil), content(1, 200*kib)) {
		t.Error("the pinned bytes changed")
	}
	rd.Advance(200 * kib)
	if _, _, err := r.readAll(rd); !errors.Is(err, wire.CodeNotFound) {
		t.Errorf("the evicted rest gives %v", err)
	}
}

func TestEqualChunksAreStoredOnce(t *testing.T) {
	bulky(t)
	r := newRig(t, Options{Memory: 32 * mib, Disk: 64 * mib})
	value := content(1, 9*mib)
	for i, mode := range []wire.WriteMode{back, through, inMemory, back} {
		r.put(name("k", i), value, mode)
	}
	if st := r.Stats(); st.MemoryUsed > 10*mib || st.DiskUsed > 10*mib {
		t.Errorf("four copies of 9 MiB take %+v", st.Usage)
	}
	r.remove("k0")
	r.remove("k1")
	r.restart()
	r.want("k3", value)
}

func TestRemovingOneUserOfADirtyChunkKeepsItForTheOther(t *testing.T) {
	r := newRig(t, Options{Memory: 32 * mib, Disk: 64 * mib})
	r.put("a", content(1, mib), back)
	r.put("b", content(1, mib), back)
	r.remove("a")
	r.restart()
	r.want("b", content(1, mib))
}

func TestReadAhead(t *testing.T) {
	bulky(t)
	t.Parallel()
	value := content(1, 24*mib)
	steps := func(r *rig, from, to, step int) {
		for at := from; at < to; at += step {
			if got, _, err := r.serve("k", span(at, step)); err != nil || !bytes.Equal(got, value[at:at+step]) {
				r.t.Fatalf("at %d: %s, error %v", at, brief(got), err)
			}
			synctest.Wait()
		}
	}
	for what, c := range map[string]struct {
		read        func(r *rig)
		least, most uint64 // bytes from the disk
	}{
		"a cold 4 KiB range over two blocks": {func(r *rig) { steps(r, 5*mib-2*kib, 5*mib, 4*kib) }, 128 * kib, 140 * kib},
		"one long range":                     {func(r *rig) { steps(r, 3*mib, 6*mib, 3*mib) }, 3 * mib, 3*mib + 16*kib},
		"many small sequential requests":     {func(r *rig) { steps(r, 0, mib, 16*kib) }, 8 * mib, 17 * mib},
		"the start of one request for all": {func(r *rig) {
			rd, err := r.Get(r.ctx, []byte("k"), wire.Range{})
			r.must(err)
			_, err = rd.Next(r.ctx, kib)
			r.must(errors.Join(err, rd.Close()))
		}, 8 * mib, 17 * mib},
		"one block again and again, and then the next": {func(r *rig) {
			rd, err := r.Get(r.ctx, []byte("k"), span(0, 64*kib))
			for i := 0; i < 8 && err == nil; i++ { // as for a socket that takes nothing
				_, err = rd.Next(r.ctx, 64*kib)
				rd.Advance(0)
			}
			r.must(err)
			steps(r, 64*kib, 128*kib, 64*kib)
		}, 128 * kib, 140 * kib},
		"random requests": {func(r *rig) {
			rng := rand.New(rand.NewPCG(1, 2))
			for range 50 {
				at := rng.IntN(len(value)/(4*kib)) * 4 * kib
				steps(r, at, at+1, 4*kib)
			}
		}, 2 * mib, 50 * 68 * kib},
		"sequential requests that do not promote": {func(r *rig) {
			for at := 0; at < mib; at += 64 * kib {
				_, _, err := r.getNoPromote("k", span(at, 64*kib))
				r.must(err)
			}
		}, mib, mib + 80*kib},
	} {
		t.Run(what, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: 48 * mib, Disk: 64 * mib})
				r.put("k", value, through)
				r.restart()
				before := r.Stats().DiskRead
				c.read(r)
				synctest.Wait()
				if read := r.Stats().DiskRead - before; read < c.least || read > c.most {
					t.Errorf("%d bytes were read, want %d to %d", read, c.least, c.most)
				}
			})
		})
	}
}

func TestSequentialRequestsStayBehindReadAhead(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 32 * mib, Disk: 64 * mib})
		const size, step = 40 * mib, 64 * kib
		r.put("k", content(1, size), through)
		r.restart()
		waits := 0
		for at := 0; at < size; at += step {
			_, tier, err := r.serve("k", span(at, step))
			r.must(err)
			synctest.Wait()
			if tier != wire.TierMemory {
				waits++
			}
		}
		if read := r.Stats().DiskRead; waits > 5 || read > size+mib {
			t.Errorf("%d requests waited for the disk, which read %d bytes", waits, read)
		}
	})
}

func TestPromotionAndDemotion(t *testing.T) {
	bulky(t)
	t.Parallel()
	for _, size := range []int{0, 300, 50 * kib, 5 * mib} {
		for _, mode := range modes {
			r, value := newRig(t, Options{Memory: 16 * mib, Disk: 32 * mib}), content(1, size)
			r.put("k", value, mode)
			r.must(r.demote("k"))
			if !r.has("k", value) || r.Stats().MemoryEntries != 0 {
				t.Fatalf("%d bytes, %v: after Demote and a read without promotion: %+v", size, mode, r.Stats().Usage)
			}
			if first, second := r.want("k", value), r.want("k", value); first != wire.TierDisk || second != wire.TierMemory {
				t.Errorf("%d bytes, %v: read from %v and then %v", size, mode, first, second)
			}
			if dirty := r.Stats().Dirty; dirty != 0 {
				t.Errorf("%d bytes are dirty after a promotion", dirty)
			}
			r.crash()
			r.want("k", value)
			r.stop()
		}
	}
}

func TestDemoteWithoutADiskEvicts(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib})
	r.put("k", content(1, mib), back)
	r.put("twin", content(1, mib), back)
	r.must(r.demote("k"))
	r.wantMiss("k")
	r.want("twin", content(1, mib))
}
