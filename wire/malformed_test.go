package wire_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

// reparse encodes v, applies the edits, and returns the decoder's verdict.
func reparse[T any, P codec[T]](v T, edits ...func([]byte) []byte) error {
	b := P(&v).Append(nil)
	for _, edit := range edits {
		b = edit(b)
	}
	return P(new(T)).Parse(b)
}

func set(offset int, value byte) func([]byte) []byte {
	return func(b []byte) []byte {
		b[offset] = value
		return b
	}
}

func trailing(b []byte) []byte { return append(b, 0) }

func putWithExtras(extras ...byte) error {
	return new(wire.Put).Parse(slices.Concat([]byte{0, 0, 0, 0, 0, 0, 1, 'k', 0, byte(len(extras))}, extras))
}

func TestMalformed(t *testing.T) {
	key := []byte("k")
	text := func(n int) []byte { return bytes.Repeat(key, n) }
	withExtras := func(x wire.Extras) error { return reparse(wire.Put{Key: key, Extras: x}) }
	withMember := func(m wire.Member) error {
		return reparse(wire.Cluster{Replicas: 1, VirtualNodes: 1, Members: []wire.Member{m}})
	}
	for i, c := range []struct {
		err  error
		code wire.Code
		says string
	}{
		{reparse(wire.Header{}, set(0, 'G')), wire.CodeBadRequest, "magic"},
		{reparse(wire.Header{}, set(5, 2)), wire.CodeUnsupported, "version 2"},
		{reparse(wire.Header{Length: wire.MaxPayload + 1}), wire.CodeTooLarge, "payload"},
		{reparse(wire.Hello{}, trailing), wire.CodeBadRequest, "after the last field"},
		{reparse(wire.HelloReply{Hash: 2}), wire.CodeUnsupported, "chunk hash"},
		{reparse(wire.Get{}), wire.CodeBadRequest, "empty"},
		{reparse(wire.Get{Key: text(wire.MaxKey + 1)}), wire.CodeTooLarge, "key"},
		{reparse(wire.Get{Key: text(1<<16 + 1)}), wire.CodeTooLarge, "key"},
		{reparse(wire.Get{Key: key}, set(0, 0x80)), wire.CodeUnsupported, "flags 0x80"},
		{reparse(wire.Get{Key: key}, trailing), wire.CodeBadRequest, "after the last field"},
		{reparse(wire.Put{}), wire.CodeBadRequest, "empty"},
		{reparse(wire.Put{Key: key}, set(0, 0x08)), wire.CodeUnsupported, "flags"},
		{reparse(wire.Delete{}), wire.CodeBadRequest, "empty"},
		{reparse(wire.Delete{Key: key}, set(0, 0x10)), wire.CodeUnsupported, "flags"},
		{reparse(wire.Delete{Key: key}, trailing), wire.CodeBadRequest, "after the last field"},
		{withExtras(wire.Extras{ContentType: []byte("a\r\nb: c")}), wire.CodeBadRequest, "control character"},
		{withExtras(wire.Extras{ContentType: text(1 << 17)}), wire.CodeBadRequest, "over the limit"},
		{withExtras(wire.Extras{IfMatch: make([]uint64, 10_000)}), wire.CodeBadRequest, "1 to 64"},
		{putWithExtras(3, 0, 0), wire.CodeBadRequest, "1 to 64"},
		{putWithExtras(2, 0, 1, 0), wire.CodeBadRequest, "user flags"},
		{putWithExtras(5, 0, 1, 0), wire.CodeBadRequest, "incarnation"},
		{putWithExtras(1, 0, 9, 'a'), wire.CodeBadRequest, "extras"},
		{putWithExtras(129, 0, 0), wire.CodeBadRequest, "write ID"},
		{putWithExtras(append([]byte{129, 0, 17}, make([]byte, 17)...)...), wire.CodeBadRequest, "nonce that is not 0"},
		{putWithExtras(append([]byte{129, 0, 16}, text(16)...)...), wire.CodeBadRequest, "write ID"},
		{putWithExtras(append([]byte{129, 0, 18}, text(18)...)...), wire.CodeBadRequest, "write ID"},
		{putWithExtras(127, 0, 0), wire.CodeUnsupported, "extra 127"},
		{reparse(wire.Manifest{Size: wire.MaxValue + 1}), wire.CodeTooLarge, "1 TiB"},
		{reparse(wire.Manifest{Size: wire.ChunkSize, IDs: idsSample()}), wire.CodeBadRequest, "takes 1 chunk IDs"},
		{reparse(wire.GetChunk{Local: true}, set(24, 0x08)), wire.CodeUnsupported, "flags"},
		{reparse(wire.GetChunk{Local: true}, trailing), wire.CodeBadRequest, "after the last field"},
		{reparse(wire.PutChunk{}, set(0, 0x08)), wire.CodeUnsupported, "flags"},
		{reparse(wire.HasChunk{}, set(0, 0x04)), wire.CodeUnsupported, "flags"},
		{reparse(wire.HasChunk{}, trailing), wire.CodeBadRequest, "HasChunk"},
		{reparse(wire.CheckReply{}, set(35, 0xff)), wire.CodeBadRequest, "Check reply"},
		{reparse(wire.Cluster{VirtualNodes: 1}), wire.CodeBadRequest, "0 replicas"},
		{reparse(wire.Cluster{Replicas: 1, VirtualNodes: 5000}), wire.CodeBadRequest, "5000 virtual nodes"},
		{reparse(wire.Cluster{Replicas: 1, VirtualNodes: 1, Members: make([]wire.Member, wire.MaxMembers+1)}), wire.CodeBadRequest, "4097 members"},
		{withMember(wire.Member{Address: "a:1"}), wire.CodeBadRequest, "member 0"},
		{withMember(wire.Member{ID: 1}), wire.CodeBadRequest, "member 0"},
		{withMember(wire.Member{ID: 1, Address: "a:1", State: wire.StateLeft + 1}), wire.CodeBadRequest, "member 0"},
		{withMember(wire.Member{ID: 1, Address: "a:1", Traits: wire.Traits{Weight: 100_001}}), wire.CodeBadRequest, "weight over the limit"},
		{reparse(wire.Descriptor{}, set(0, 0x20)), wire.CodeBadRequest, "contradict"},
		{reparse(wire.Descriptor{Size: 1, Chunked: 2}), wire.CodeBadRequest, "contradict"},
		{reparse(wire.Descriptor{Size: 1, Chunked: 1, IDs: idsSample()}), wire.CodeBadRequest, "contradict"},
		{reparse(wire.Descriptor{Size: wire.BlockSize + 1, Tail: text(wire.BlockSize + 1)}), wire.CodeBadRequest, "contradict"},
		{reparse(wire.Descriptor{Size: 2, Tail: key}), wire.CodeBadRequest, "tail of 1 bytes"},
	} {
		if !errors.Is(c.err, c.code) || !strings.Contains(c.err.Error(), c.says) {
			t.Errorf("case %d: got %v, want %v saying %q", i, c.err, c.code, c.says)
		}
	}
}

// A later release may add fields to replies, and optional extras to requests.
func TestRoomToGrow(t *testing.T) {
	for i, err := range []error{
		reparse(wire.HelloReply{}, trailing),
		reparse(wire.CheckReply{}, trailing),
		reparse(wire.PutReply{Extended: true}, trailing),
		reparse(wire.Error{}, trailing),
		reparse(clusters()[1], trailing),
		reparse(clusters()[2], trailing),
		reparse(wire.Error{Reason: 200}, trailing),
		reparse(wire.GetReply{}, set(0, 0xf0)),
		putWithExtras(128, 0, 1, 'x'),
	} {
		if err != nil {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestRefusedHeaderKeepsItsID(t *testing.T) {
	var h wire.Header
	if err := h.Parse(wire.Header{ID: 9, Length: 1 << 30}.Append(nil)); err == nil || h.ID != 9 {
		t.Errorf("ID %d, error %v", h.ID, err)
	}
}
