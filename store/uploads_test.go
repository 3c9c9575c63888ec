package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// dawdling is a reader that takes a while over every read.
type dawdling struct{ io.Reader }

func (d dawdling) Read(p []byte) (int, error) {
	time.Sleep(time.Millisecond)
	return d.Reader.Read(p)
}

// stream uploads and commits a value as a client that must not be cut.
func (r *rig) stream(body io.Reader, size int64) error {
	pool := r.Pool(nil)
	d, err := pool.Split(r.ctx, Upload{
		Body: body, Size: size, Limit: wire.MaxValue, Abort: func() { r.t.Error("an upload was cut") },
		Keep: func(st *Stage) error { return st.Store(r.ctx, back) },
	})
	if err != nil {
		return err
	}
	return r.commitChunks(d)
}

func (r *rig) commitChunks(d *wire.Descriptor) error {
	sizes, err := r.Pool(nil).Commit(r.ctx, d.IDs, back)
	return cmp.Or(err, CheckChunks(d, sizes))
}

// chunkWise uploads and commits a value of whole chunks as an ELCA client does.
func (r *rig) chunkWise(data []byte, sized bool) error {
	pool, key, d := r.Pool(nil), data[:16], new(wire.Descriptor)
	defer pool.EndUpload(key)
	st := pool.NewStage(nil)
	defer st.Close()
	for at := 0; at < len(data); at += wire.ChunkSize {
		size := at + wire.ChunkSize
		if sized {
			size = len(data)
		}
		r.must(pool.AdmitUpload(r.ctx, key, back, int64(size), 1, pool.Capacity(back)))
		st.JoinUpload(key)
		r.must(st.Fill(r.ctx, dawdling{bytes.NewReader(data[at:])}, wire.ChunkSize))
		r.must(st.Store(r.ctx, back))
		d.IDs, d.Size, d.Chunked = d.IDs.Add(st.ID()), uint64(size), uint64(size)
		st.Close()
	}
	return r.commitChunks(d)
}

func (r *rig) wantReserved(want int64) {
	r.t.Helper()
	if got := r.partitions[0].uploads.Values.Used(); got != want {
		r.t.Errorf("%d bytes are reserved, want %d", got, want)
	}
}

func TestUploadsToMemoryOnlyDoNotEvictEachOthersFirstChunks(t *testing.T) {
	bulky(t)
	const size = 3 * wire.ChunkSize
	for kind, upload := range map[string]func(r *rig, data []byte) error{
		"stream":             func(r *rig, data []byte) error { return r.stream(dawdling{bytes.NewReader(data)}, size) },
		"stream, no size":    func(r *rig, data []byte) error { return r.stream(dawdling{bytes.NewReader(data)}, -1) },
		"chunkwise":          func(r *rig, data []byte) error { return r.chunkWise(data, true) },
		"chunkwise, no size": func(r *rig, data []byte) error { return r.chunkWise(data, false) },
	} {
		t.Run(kind, func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r, data := newRig(t, Options{Memory: 48 * mib}), content(1, size+12)
				var uploads sync.WaitGroup
				for i := range 12 {
					uploads.Go(func() {
						if err := upload(r, data[i:][:size]); err != nil {
							t.Errorf("upload %d: %v", i, err)
						}
					})
				}
				uploads.Wait()
				r.wantReserved(0)
			})
		})
	}
}

func TestUploadsToMemoryOnlyAllowForUnevenShards(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		const size = 3 * wire.ChunkSize
		r, data := newRig(t, Options{Memory: 128 * mib, Shards: 4}), content(3, size+8)
		var uploads sync.WaitGroup
		for i := range 8 {
			uploads.Go(func() {
				if err := r.stream(dawdling{bytes.NewReader(data[i:])}, size); err != nil {
					t.Errorf("upload %d: %v", i, err)
				}
			})
			time.Sleep(time.Microsecond) // so that they take their turns in one order
		}
		uploads.Wait()
	})
}

func TestUploadsToMemoryOnlyAreNotCutForBytesThatHaveNotArrived(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		const size = wire.ChunkSize + mib
		r, data, open := newRig(t, Options{Memory: 64 * mib, Shards: 1}), content(1, size+16), make(gate)
		var uploads sync.WaitGroup
		for i := range 16 {
			uploads.Go(func() {
				body := io.MultiReader(bytes.NewReader(data[i:][:100]), open, bytes.NewReader(data[i:][100:size]))
				if err := r.stream(dawdling{body}, size); err != nil {
					t.Errorf("upload %d: %v", i, err)
				}
			})
		}
		pass(5 * time.Second)
		close(open)
		uploads.Wait()
		r.wantReserved(0)
	})
}

func TestAbandonedUploadsGiveWayAndExpire(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 64 * mib, Shards: 1})
		addToUpload := func(ctx context.Context, key string) error {
			return r.Pool(nil).AdmitUpload(ctx, []byte(key), back, 24*mib, 6, r.Pool(nil).Capacity(back))
		}
		r.must(errors.Join(addToUpload(r.ctx, "a"), addToUpload(r.ctx, "b")))
		brief, cancel := context.WithTimeout(r.ctx, 500*time.Millisecond)
		defer cancel()
		if err := addToUpload(brief, "c"); !errors.Is(err, wire.CodeUnavailable) {
			t.Errorf("a third of 24 MiB got %v, and should have waited", err)
		}
		began := time.Now()
		r.must(addToUpload(r.ctx, "d"))
		if waited := time.Since(began); waited > time.Second {
			t.Errorf("it waited %v for clients that have gone", waited)
		}
		r.wantReserved(48 * mib)
		pass(uploadTimeout + time.Second)
		r.wantReserved(0)
	})
}
