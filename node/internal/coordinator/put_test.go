package coordinator

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestValuesComeBackAtEverySizeBoundary(t *testing.T) {
	n := newLoneNode(t, Pool{})
	var last uint64
	for i, size := range []int{0, 1, wire.BlockSize, wire.BlockSize + 1, wire.ChunkSize, wire.ChunkSize + 1, 1} {
		value := randomBytes(byte(i), size)
		version := n.put("k", value)
		if version <= last {
			t.Errorf("version %d follows %d", version, last)
		}
		last = version
		n.wantValue(value)
	}
}

func TestConditionsGuardPutsAndDeletes(t *testing.T) {
	n := newLoneNode(t, Pool{})
	old := n.put("k", []byte("old"))
	current := n.put("k", []byte("current"))
	for name, x := range map[string]wire.Extras{
		"an old version": {IfMatch: []uint64{old}},
		"if absent":      {IfNoneMatch: []uint64{wire.AnyVersion}},
	} {
		p := wire.Put{Extras: x}
		n.wantError(name+", before the upload", n.Precheck(t.Context(), n.key("k"), &p, 3), wire.ReasonCondition)
		_, err := n.write("k", p, []byte("new"))
		n.wantError(name+", put", err, wire.ReasonCondition)
		for _, memoryOnly := range []bool{false, true} {
			_, err = n.Remove(t.Context(), n.key("k"), &wire.Delete{Key: []byte("k"), MemoryOnly: memoryOnly, Extras: x})
			n.wantError(name+", delete", err, wire.ReasonCondition)
		}
		n.wantValue([]byte("current"))
	}
	_, err := n.write("k", wire.Put{Extras: wire.Extras{IfMatch: []uint64{current}}}, []byte("new"))
	n.must(err)
	n.wantValue([]byte("new"))
	for _, want := range []bool{true, false} {
		if existed, err := n.Remove(t.Context(), n.key("k"), &wire.Delete{Key: []byte("k")}); err != nil || existed != want {
			t.Errorf("the delete gives %v and %v, want %v", existed, err, want)
		}
		n.wantMiss()
	}
}

func TestBrokenUploadsGiveNoDescriptor(t *testing.T) {
	n := newLoneNode(t, Pool{})
	sent, errReset := randomBytes(1, wire.ChunkSize+100), errors.New("reset")
	_, err := n.upload(io.MultiReader(bytes.NewReader(sent), iotest.ErrReader(errReset)), -1)
	n.wantError("a body that fails", err, errReset)
	if d, err := n.upload(bytes.NewReader(sent), len(sent)+1); err == nil {
		t.Errorf("a body that is one byte short gives a value of %d bytes", d.Size)
	}
}

func TestPutWithAMissingChunkKeepsTheOldValue(t *testing.T) {
	n := newLoneNode(t, Pool{})
	n.put("k", []byte("old"))
	value := randomBytes(1, 2*wire.BlockSize)
	d, err := n.upload(bytes.NewReader(value), len(value))
	n.must(err)
	n.wantValue([]byte("old"))
	n.evict(value)
	if _, err := n.Put(t.Context(), n.key("k"), &wire.Put{Key: []byte("k")}, d); err == nil {
		t.Error("the put succeeded")
	}
	n.wantValue([]byte("old"))
}

func TestValuesThatAreTooLargeAreRefusedEarly(t *testing.T) {
	n := newLoneNode(t, Pool{})
	n.wantError("more than the memory", n.Precheck(t.Context(), n.key("k"), new(wire.Put), 2*testMemory), wire.CodeTooLarge)
	n.MaxValueSize = 10
	_, err := n.write("k", wire.Put{}, make([]byte, 11))
	n.wantError("a put", err, wire.CodeTooLarge)
	n.put("k", make([]byte, 10))
	extend := wire.Put{Extend: true}
	n.wantError("an append, before the upload", n.Precheck(t.Context(), n.key("k"), &extend, 1), wire.CodeTooLarge)
	_, err = n.write("k", extend, []byte{1})
	n.wantError("an append", err, wire.CodeTooLarge)
	n.wantValue(make([]byte, 10))
}

func TestExpiryFallsBackToThePool(t *testing.T) {
	n, now := newLoneNode(t, Pool{TTL: time.Minute}), time.UnixMilli(1000)
	for ttl, want := range map[uint32]int64{0: 61_000, 5: 6000, wire.TTLNever: 0} {
		if got := n.expiry(n.Store.Pool(nil), ttl, now); got != want {
			t.Errorf("a TTL of %d expires at %d, want %d", ttl, got, want)
		}
	}
}

func TestAppendFillsTheTailAndThenCutsChunks(t *testing.T) {
	n := newLoneNode(t, Pool{})
	var value []byte
	for i, step := range []struct{ added, tail int }{
		{10, 10}, {wire.BlockSize - 10, wire.BlockSize}, {1, 0}, {5, 5}, {wire.ChunkSize, 0}, {7, 7}, {wire.BlockSize, 0},
	} {
		added := randomBytes(byte(i), step.added)
		value = append(value, added...)
		reply, err := n.write("k", wire.Put{Extend: true}, added)
		n.must(err)
		d, err := n.Current(t.Context(), n.key("k"))
		n.must(err)
		if reply.Size != uint64(len(value)) || d.Size-d.Chunked != uint64(step.tail) {
			t.Errorf("append %d: size %d with a tail of %d, want %d and %d", i, reply.Size, d.Size-d.Chunked, len(value), step.tail)
		}
		n.wantValue(value)
	}
}

func TestAppendKeepsLabelsButNotTheETag(t *testing.T) {
	n := newLoneNode(t, Pool{})
	m := wire.Metadata{ETag: `"old"`, CacheControl: "no-store"}
	_, err := n.write("k", wire.Put{Extras: wire.Extras{ContentType: []byte("text/plain"), Flags: 1, Metadata: m.Append(nil)}}, []byte("a"))
	n.must(err)
	_, err = n.write("k", wire.Put{Extend: true, Extras: wire.Extras{Flags: 2}}, []byte("b"))
	n.must(err)
	d, err := n.Current(t.Context(), n.key("k"))
	n.must(err)
	var got wire.Metadata
	n.must(got.Parse(d.Metadata))
	if string(d.ContentType) != "text/plain" || d.Flags != 2 || got.CacheControl != "no-store" || got.ETag != "" {
		t.Errorf("got the type %q, the flags %d and %+v", d.ContentType, d.Flags, got)
	}
}

func TestAppendToAnEvictedChunkChangesNothing(t *testing.T) {
	n := newLoneNode(t, Pool{})
	value := randomBytes(1, 2*wire.BlockSize)
	version := n.put("k", value)
	n.wantValue(value) // a descriptor that has been read outlasts the filler
	n.evict(value)
	_, err := n.write("k", wire.Put{Extend: true}, slices.Repeat([]byte{1}, wire.BlockSize+1))
	n.wantError("the append", err, wire.CodeConflict)
	if d, err := n.Current(t.Context(), n.key("k")); err != nil || d.Version != version {
		t.Errorf("got %+v and %v, want version %d", d, err, version)
	}
}
