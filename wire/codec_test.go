package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/elcache/elcache/wire"
)

// codec is a pointer to a payload type.
type codec[T any] interface {
	*T
	Append([]byte) []byte
	Parse([]byte) error
}

// The samples set every field of their type at least once.
func extrasSample() wire.Extras {
	return wire.Extras{
		ContentType: []byte("text/plain;\tq=1"), Flags: math.MaxUint32, IfMatch: []uint64{1, 2},
		IfNoneMatch: []uint64{wire.AnyVersion}, Incarnation: 9, Pool: []byte("pool/"),
		WriteID: wire.WriteID{Nonce: math.MaxUint64, Clock: 10, Retry: true},
	}
}

func idsSample() wire.IDs { return wire.IDs(nil).Add(repeat(1)).Add(repeat(2)) }

func headers() []wire.Header {
	return []wire.Header{{}, {Type: wire.TypeError, Length: wire.MaxPayload, ID: math.MaxUint32, Timestamp: 1 << 41}}
}

func errorFrames() []wire.Error {
	return []wire.Error{{Code: wire.CodeInternal}, {Code: 77, Message: "naïve"}, {Code: wire.CodeUnavailable, Message: "m", Reason: wire.ReasonInDoubt}}
}

func hellos() []wire.Hello {
	return []wire.Hello{{}, {Peer: true, Nonce: repeat(3), Proof: wire.Proof{31: 4}}}
}

func helloReplies() []wire.HelloReply {
	return []wire.HelloReply{{}, {Node: 5, Hash: wire.HashBLAKE3, Access: wire.AccessPeer, Challenge: repeat(6), Proof: wire.Proof{7}}}
}

func gets() []wire.Get {
	return []wire.Get{
		{Key: []byte{0}},
		{Key: []byte("k"), Range: wire.Range{Offset: 1 << 40, Length: math.MaxUint64}, NoPromote: true, Version: 8, Brief: true},
	}
}

func getReplies() []wire.GetReply {
	return []wire.GetReply{{}, {More: true, Described: true, Tier: wire.TierOrigin, Version: 1, Size: 2}}
}

func checkReplies() []wire.CheckReply {
	return []wire.CheckReply{{}, {
		Version: 1, Size: 2, Expiry: 3, Flags: 4, Chunks: 5, ContentType: []byte("a/b"), More: true, Metadata: putMetadata(),
		Spans: []wire.Span{{Length: 1, Dirty: true}, {Offset: 6, Length: 7, Tier: wire.TierPeer}},
	}}
}

func puts() []wire.Put {
	return []wire.Put{
		{Key: []byte("k")},
		{Key: []byte("k"), Extras: wire.Extras{Metadata: putMetadata()}},
		{Key: []byte("k"), Mode: wire.WriteThrough, Extend: true, TTL: wire.TTLNever, Extras: extrasSample(), Data: []byte("data")},
	}
}

func putReplies() []wire.PutReply { return []wire.PutReply{{Version: 1}, {Version: 1, Extended: true}} }

func manifests() []wire.Manifest {
	return []wire.Manifest{{}, {Size: wire.ChunkSize + 1, IDs: idsSample()}}
}

func deletes() []wire.Delete {
	return []wire.Delete{
		{Key: []byte("k"), MemoryOnly: true},
		{Key: []byte("k"), Extras: wire.Extras{Incarnation: 1}},
		{Key: []byte("k"), Extras: wire.Extras{WriteID: wire.WriteID{Nonce: 1}}},
		{Key: []byte("k"), Mode: wire.WriteBack, Extras: extrasSample()},
	}
}

func getChunks() []wire.GetChunk {
	return []wire.GetChunk{{ID: repeat(1)}, {ID: repeat(1), Offset: 2, Length: 3, Hashes: true, NoPromote: true, Local: true, Pool: []byte("p")}}
}

func putChunks() []wire.PutChunk {
	return []wire.PutChunk{{}, {ID: repeat(1), Mode: wire.WriteMemory, Local: true, Pool: []byte("p"), Data: []byte("data")}}
}

func hasChunks() []wire.HasChunk {
	return []wire.HasChunk{{}, {Mode: wire.WriteThrough, Pool: []byte("p"), IDs: idsSample()}}
}

func listReplies() []wire.ListReply {
	return []wire.ListReply{{}, {More: true, Values: []wire.Listed{{Key: []byte("a"), Version: 1, Size: 2, Expiry: 3}, {Key: []byte("b")}}}}
}

func clusters() []wire.Cluster {
	return []wire.Cluster{{Replicas: 1, VirtualNodes: 1}, {
		Name: "n", Replicas: 2, VirtualNodes: 150, Hash: wire.HashBLAKE3, From: 1, Clock: 2,
		Members: []wire.Member{{ID: 1, Address: "a:1"}, {
			ID: 2, Address: "b:2", State: wire.StateLeft, Incarnation: math.MaxUint64, Heartbeat: 300,
			Usage: wire.Usage{MemoryUsed: 1, MemorySize: 2, DiskUsed: 3, DiskSize: 1 << 50, PendingRepair: 5},
		}},
	}, {
		Replicas: 1, VirtualNodes: 1,
		Members: []wire.Member{{ID: 1, Address: "a:1"}, {
			ID: 2, Address: "b:2", Traits: wire.Traits{Protocol: 1, Weighted: true, Weight: 100_000, Pools: math.MaxUint64},
		}},
	}}
}

func descriptors() []wire.Descriptor {
	return []wire.Descriptor{
		{Version: 1},
		{Version: 1, Size: 4, Tail: []byte("tail")},
		{Version: 1, Size: wire.MaxValue, Chunked: wire.MaxValue - 1, First: 9, IDs: idsSample()},
		{
			Version: 1, Size: wire.ChunkSize + 5, Expiry: 2, Flags: 3, ContentType: []byte("a/b"), Fresh: 4, Alias: 5,
			Metadata: putMetadata(), Validator: []byte(`"etag"`), Chunked: wire.ChunkSize + 1, IDs: idsSample(), Tail: []byte("tail"),
		},
	}
}

// fields prints all of v's fields, and a nil slice like an empty one.
func fields[T any](v T) string { return fmt.Sprintf("%+v", v) }

// roundTrip checks that each sample decodes to itself, whatever the decoder
// held before, and that no truncation of it does.
func roundTrip[T any, P codec[T]](t *testing.T, samples func() []T) {
	t.Run(fmt.Sprintf("%T", *new(T)), func(t *testing.T) {
		for i, want := range samples() {
			encoded, appended := bytes.CutPrefix(P(&want).Append([]byte("kept")), []byte("kept"))
			if !appended {
				t.Fatalf("sample %d overwrote its buffer", i)
			}
			for _, got := range samples() {
				if err := P(&got).Parse(encoded); err != nil || fields(got) != fields(want) {
					t.Fatalf("got %s, %v\nwant %s", fields(got), err, fields(want))
				}
			}
			for n := range encoded {
				var got T
				err := P(&got).Parse(encoded[:n])
				if err != nil && !errors.Is(err, wire.CodeBadRequest) {
					t.Errorf("sample %d cut to %d bytes: %v, want a bad request", i, n, err)
				}
				if err == nil && !bytes.Equal(P(&got).Append(nil), encoded[:n]) {
					t.Errorf("sample %d cut to %d bytes passes for %s", i, n, fields(got))
				}
			}
		}
	})
}

func TestRoundTrips(t *testing.T) {
	roundTrip(t, headers)
	roundTrip(t, errorFrames)
	roundTrip(t, hellos)
	roundTrip(t, helloReplies)
	roundTrip(t, gets)
	roundTrip(t, getReplies)
	roundTrip(t, checkReplies)
	roundTrip(t, puts)
	roundTrip(t, putReplies)
	roundTrip(t, manifests)
	roundTrip(t, deletes)
	roundTrip(t, getChunks)
	roundTrip(t, putChunks)
	roundTrip(t, hasChunks)
	roundTrip(t, listReplies)
	roundTrip(t, keyRequests)
	roundTrip(t, keyReplies)
	roundTrip(t, prefixDeletes)
	roundTrip(t, prefixDeleteReplies)
	roundTrip(t, clusters)
	roundTrip(t, descriptors)
}
