package store

import (
	"bytes"
	"context"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/wire"
)

// Together their chunks take twice the memory.
func TestSlowReadersReadTheDiskOnce(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		const readers, size, step = 8, 8 * mib, 128 * kib
		r := newRig(t, Options{Memory: 32 * mib, Disk: 128 * mib})
		for i := range readers {
			r.put(name("k", i), content(i, size), through)
		}
		r.restart()
		var streams []io.Reader
		for i := range readers {
			rd, err := r.Get(r.ctx, []byte(name("k", i)), wire.Range{})
			r.must(err)
			streams = append(streams, rd.Stream(r.ctx))
		}
		before, got := r.Stats().DiskRead, make([]byte, step)
		for at := 0; at < size; at += step {
			for i, s := range streams {
				if _, err := io.ReadFull(s, got); err != nil || !bytes.Equal(got, content(i, size)[at:][:step]) {
					t.Fatalf("reader %d at %d: %s, error %v", i, at, brief(got), err)
				}
			}
			pass(250 * time.Millisecond)
		}
		if read := r.Stats().DiskRead - before; read > readers*size*5/4 {
			t.Errorf("%d bytes were read for %d", read, readers*size)
		}
		if held := r.key("k").pool.partition.readAhead.Load(); held != 0 {
			t.Errorf("%d bytes are still held for readers that have finished", held)
		}
	})
}

// farSource gives each chunk a second after it is first asked for.
type farSource struct {
	localSource
	pool  *Pool
	tier  wire.Tier
	due   [200]atomic.Pointer[time.Time]
	asked atomic.Int32 // chunks
}

func (s *farSource) Fetch(ctx context.Context, n Need) (Fetched, error) {
	if s.due[n.Index].CompareAndSwap(nil, new(time.Now().Add(time.Second))) {
		s.asked.Add(1)
	}
	select {
	case <-time.After(time.Until(*s.due[n.Index].Load())):
	case <-ctx.Done():
		return Fetched{}, ctx.Err()
	}
	st := s.pool.NewStage(nil)
	if err := st.Fill(ctx, bytes.NewReader(content(n.Index, n.Size)), n.Size); err != nil {
		st.Close()
		return Fetched{}, err
	}
	st.Cache()
	return Fetched{ID: st.ID(), Stage: st, Tier: s.tier}, nil
}

func TestReadAheadFollowsTheReadersPace(t *testing.T) {
	bulky(t)
	t.Parallel()
	for tier, most := range map[wire.Tier]int{wire.TierPeer: defaultDepth, wire.TierOrigin: 8} {
		t.Run(tier.String(), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: 96 * mib})
				src := &farSource{pool: r.key("k").pool, tier: tier}
				size := uint64(len(src.due) * wire.ChunkSize)
				rd := src.pool.NewReader(Entry{Descriptor: &wire.Descriptor{Size: size, Chunked: size, IDs: make(wire.IDs, len(src.due)*wire.IDSize)}}, src, false)
				rd.SetOriginReadAhead(8)
				done := 0
				lead := func(chunks int, pause time.Duration) int {
					for range chunks {
						_, err := io.CopyN(io.Discard, rd.Stream(r.ctx), wire.ChunkSize)
						r.must(err)
						done++
						pass(pause)
					}
					return int(src.asked.Load()) - done
				}
				if got := lead(10, 0); got != most {
					t.Errorf("a fast reader has %d chunks read ahead, want %d", got, most)
				}
				if got := lead(10, 3*time.Second); got != 1 {
					t.Errorf("a slow reader has %d chunks read ahead, want 1", got)
				}
				r.must(rd.Close())
				synctest.Wait()
				if held := src.pool.partition.readAhead.Load(); held != 0 {
					t.Errorf("%d bytes are still held for a reader that has left", held)
				}
			})
		})
	}
}
