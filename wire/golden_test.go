package wire_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

func readProtocolPage(t *testing.T) string {
	t.Helper()
	page, err := os.ReadFile("../docs/reference/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	return string(page)
}

func frame(t wire.Type, payload ...[]byte) []byte {
	joined := bytes.Join(payload, nil)
	return append(wire.Header{Type: t, Length: uint32(len(joined)), ID: 7}.Append(nil), joined...)
}

func repeat(b byte) [16]byte { return [16]byte(bytes.Repeat([]byte{b}, 16)) }

// documentedFrames encodes what the examples of the protocol page say they are.
func documentedFrames() map[string][]byte {
	key, hello := []byte("key"), []byte("hello")
	id := wire.HashFarm.ID(hello)
	proof := wire.Hello{Nonce: repeat(0x11)}
	proof.Proof, _ = proof.Prove("sesame", repeat(0xcc))
	const size = 2*wire.ChunkSize + 5
	excerpt := wire.Descriptor{Version: 44, Size: size, Chunked: size, First: 1, IDs: wire.IDs(nil).Add(repeat(0xdd)).Add(id)}
	extend := wire.Put{
		Key: key, Mode: wire.WriteThrough, Extend: true, Data: []byte("!"),
		Extras: wire.Extras{ContentType: []byte("a/b"), Flags: 9, IfMatch: []uint64{42}},
	}
	check := wire.CheckReply{Version: 43, Size: 6, Flags: 9, ContentType: []byte("a/b"), Spans: []wire.Span{{Length: 6, Dirty: true}}}
	cluster := wire.Cluster{
		Name: "c", Replicas: 2, VirtualNodes: 150, From: 0xa1, Clock: 43,
		Members: []wire.Member{{ID: 0xa1, Address: "h:1", State: wire.StateActive, Incarnation: 3, Heartbeat: 300}},
	}
	withTraits := cluster
	withTraits.Members = slices.Clone(cluster.Members)
	withTraits.Members[0].Traits = wire.Traits{Protocol: 1, Weighted: true, Weight: 2500, Pools: 0xb2}
	inDoubt := wire.Error{Code: wire.CodeUnavailable, Message: "lost", Reason: wire.ReasonInDoubt}
	retried := wire.Delete{Key: key, Extras: wire.Extras{WriteID: wire.WriteID{Nonce: 0x1122334455667788, Clock: 43, Retry: true}}}
	return map[string][]byte{
		"error-reason":   frame(wire.TypeError, inDoubt.Append(nil)),
		"write-id":       frame(wire.TypeDelete, retried.Append(nil)),
		"forget":         frame(wire.TypeForget, binary.BigEndian.AppendUint64(nil, 0xa1)),
		"members-traits": frame(wire.TypeMembers.Reply(), withTraits.Append(nil)),
		"error":          frame(wire.TypeError, (&wire.Error{Code: wire.CodeNotFound, Message: "not found"}).Append(nil)),
		"hello":          frame(wire.TypeHello),
		"hello-reply":    frame(wire.TypeHello.Reply(), (&wire.HelloReply{Node: 0xa1, Challenge: repeat(0xcc)}).Append(nil)),
		"hello-proof":    frame(wire.TypeHello, proof.Append(nil)),
		"get":            frame(wire.TypeGet, (&wire.Get{Key: key, Range: wire.Range{Offset: 1, Length: 3}}).Append(nil)),
		"get-reply":      frame(wire.TypeGet.Reply(), wire.GetReply{Tier: wire.TierDisk, Version: 42, Size: 5}.Append(nil), hello[1:4]),
		"described":      frame(wire.TypeGet.Reply(), wire.GetReply{Described: true, Version: 44, Size: size}.Append(nil), excerpt.Append(nil)),
		"put":            frame(wire.TypePut, (&wire.Put{Key: key, TTL: 60, Data: hello}).Append(nil)),
		"put-metadata":   frame(wire.TypePut, (&wire.Put{Key: key, Extras: wire.Extras{Metadata: putMetadata()}, Data: hello}).Append(nil)),
		"put-reply":      frame(wire.TypePut.Reply(), wire.PutReply{Version: 42}.Append(nil)),
		"append":         frame(wire.TypePut, extend.Append(nil)),
		"append-reply":   frame(wire.TypePut.Reply(), wire.PutReply{Version: 43, Extended: true, Size: 6}.Append(nil)),
		"delete":         frame(wire.TypeDelete, (&wire.Delete{Key: key}).Append(nil)),
		"check-reply":    frame(wire.TypeCheck.Reply(), check.Append(nil)),
		"has-chunk":      frame(wire.TypeHasChunk, (&wire.HasChunk{Pool: key, IDs: id[:]}).Append(nil)),
		"put-chunk":      frame(wire.TypePutChunk, (&wire.PutChunk{ID: id, Pool: key, Data: hello}).Append(nil)),
		"commit":         frame(wire.TypeCommit, (&wire.Put{Key: key}).Append(nil), wire.Manifest{Size: 5, IDs: id[:]}.Append(nil)),
		"get-chunk":      frame(wire.TypeGetChunk, (&wire.GetChunk{ID: id, Offset: 1, Length: 3, NoPromote: true, Pool: key}).Append(nil)),
		"keys":           frame(wire.TypeKeys, (&wire.Keys{CountCached: true, Limit: 1000, Prefix: "k", Delimiter: "/"}).Append(nil)),
		"delete-prefix":  frame(wire.TypeDeletePrefix, (&wire.DeletePrefix{Prefix: []byte("k")}).Append(nil)),
		"list-reply":     frame(wire.TypeList.Reply(), (&wire.ListReply{Values: []wire.Listed{{Key: key, Version: 43, Size: 6}}}).Append(nil)),
		"members-reply":  frame(wire.TypeMembers.Reply(), cluster.Append(nil)),
	}
}

func TestProtocolPageFrames(t *testing.T) {
	want := documentedFrames()
	decoration := regexp.MustCompile(`#.*|\s`)
	for _, example := range regexp.MustCompile("(?s)```text ([a-z-]+)\n(.*?)```").FindAllStringSubmatch(readProtocolPage(t), -1) {
		name := example[1]
		got, err := hex.DecodeString(decoration.ReplaceAllString(example[2], ""))
		if err != nil || !bytes.Equal(got, want[name]) {
			t.Errorf("%s (%v):\n the page has % x\nthe codec has % x", name, err, got, want[name])
		}
		delete(want, name)
	}
	for name := range want {
		t.Errorf("the page lacks the example %s", name)
	}
}

func TestChunkIDVectors(t *testing.T) {
	chunk := make([]byte, 100_000)
	for i := range chunk {
		chunk[i] = byte(i % 251)
	}
	page := readProtocolPage(t)
	for hash, want := range map[wire.Hash]string{
		wire.HashFarm:   "2f0cced358bcdc7949777080b94dca99",
		wire.HashBLAKE3: "314c5db869fbb9cca08683ae4e4a51d7",
	} {
		if got := hash.ID(chunk).String(); got != want {
			t.Errorf("%v: ID %s, want %s", hash, got, want)
		}
		if !strings.Contains(page, want) {
			t.Errorf("%v: the protocol page lacks the vector", hash)
		}
	}
	// The start of BLAKE3's well-known hash of no bytes.
	if got := wire.ChunkID(wire.HashBLAKE3.Sum(nil)).String(); got != "af1349b9f5f9a1a6a0404dea36dcc949" {
		t.Errorf("BLAKE3 of nothing begins %s", got)
	}
}
