package coordinator

import (
	"bytes"
	"slices"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestRangesCrossBlocksChunksAndTheTail(t *testing.T) {
	n := newLoneNode(t, Pool{})
	const chunked = wire.ChunkSize + 2*wire.BlockSize
	value := randomBytes(1, chunked+100)
	n.put("k", value[:chunked])
	_, err := n.write("k", wire.Put{Extend: true}, value[chunked:])
	n.must(err)
	for _, r := range []wire.Range{
		{Length: 1}, {Offset: wire.BlockSize - 1, Length: 2}, {Offset: wire.ChunkSize - 1, Length: 2},
		{Offset: chunked - 1, Length: 2}, {Offset: chunked + 99, Length: 50},
	} {
		want := value[r.Offset:min(r.Offset+r.Length, uint64(len(value)))]
		if got, err := n.read(wire.Get{Range: r}); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%+v: got %x and %v, want %x", r, got, err, want)
		}
	}
	if got, err := n.read(wire.Get{Range: wire.Range{Offset: chunked + 101}}); err == nil {
		t.Errorf("a range beyond the end gives %d bytes", len(got))
	}
}

func TestReadOfAReplacedVersionFails(t *testing.T) {
	n := newLoneNode(t, Pool{})
	old := n.put("k", []byte("old"))
	n.put("k", []byte("new"))
	_, err := n.read(wire.Get{Version: old})
	n.wantError("the read", err, wire.CodeConflict)
}

func TestEvictedChunkMissesBeforeTheFirstByte(t *testing.T) {
	n := newLoneNode(t, Pool{})
	value := randomBytes(1, wire.ChunkSize+2*wire.BlockSize)
	n.put("k", value)
	n.wantValue(value) // what has been read outlasts the filler
	n.evict(value[wire.ChunkSize:])
	if got, err := n.read(wire.Get{}); len(got) > 0 {
		t.Errorf("got %d bytes before the error %v", len(got), err)
	}
	n.wantMiss()
	if got, err := n.read(wire.Get{Range: wire.Range{Length: 10}}); err != nil || !bytes.Equal(got, value[:10]) {
		t.Errorf("the chunk that is left gives %x and %v", got, err)
	}
	reply, err := n.Check(t.Context(), n.key("k"), new(wire.Get))
	n.must(err)
	if want := []wire.Span{{Length: wire.ChunkSize, Tier: wire.TierMemory}}; !slices.Equal(reply.Spans, want) {
		t.Errorf("Check gives %+v, want %+v", reply.Spans, want)
	}
}

func TestChunkIsReachedOnlyThroughItsValue(t *testing.T) {
	n := newLoneNode(t, Pool{})
	secret := randomBytes(1, 2*wire.BlockSize)
	n.put("secret", secret)
	n.put("public", randomBytes(2, 2*wire.BlockSize))
	id := wire.HashFarm.ID(secret)
	n.must(n.CheckChunkOf(t.Context(), []byte("secret"), id))
	n.wantError("by another key", n.CheckChunkOf(t.Context(), []byte("public"), id), wire.CodeNotFound)
	pool := n.Store.Pool(nil)
	n.wantError("without sending it", n.CheckUploaded(t.Context(), pool, id[:]), wire.ReasonChunkLost)
	n.Cluster.RecordUpload(pool, id)
	n.must(n.CheckUploaded(t.Context(), pool, id[:]))
}
