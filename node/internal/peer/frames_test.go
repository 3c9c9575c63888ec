package peer

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

type frame interface {
	Append([]byte) []byte
	Parse([]byte) error
}

type copiedList []Copied

func (l *copiedList) Append(b []byte) []byte {
	for _, c := range *l {
		b = c.Append(b)
	}
	return b
}

func (l *copiedList) Parse(payload []byte) (err error) {
	*l, err = ParseCopied(payload, MaxOffered)
	return err
}

type keyList struct{ KeyList }

func (l *keyList) Parse(payload []byte) error { return l.KeyList.Parse(payload, 10) }

type heldList []Presence

func (l *heldList) Append(b []byte) []byte { return AppendPresence(b, *l) }

func (l *heldList) Parse(payload []byte) (err error) {
	*l, err = ParsePresence(payload, len(payload)/4)
	return err
}

// replicate and write decode into a descriptor of their own.
type (
	replicate struct{ Replicate }
	write     struct{ Write }
)

func (r *replicate) Parse(payload []byte) error {
	return r.Replicate.Parse(payload, new(wire.Descriptor))
}
func (w *write) Parse(payload []byte) error { return w.Write.Parse(payload, new(wire.Descriptor)) }

// samples returns one of each frame.
func samples() []frame {
	key, id := []byte("key"), wire.HashFarm.ID([]byte("chunk"))
	d := &wire.Descriptor{Version: 7, Size: 70003, Chunked: 70000, IDs: id[:], Tail: []byte("end"), ContentType: []byte("a/b")}
	return []frame{
		&Lookup{Whole: true, Get: wire.Get{Key: key, Range: wire.Range{Offset: 1, Length: 2}}},
		&Found{Dirty: true, Descriptor: *d},
		&replicate{Replicate{Mode: wire.WriteBack, Version: 7, Key: key, Descriptor: d}},
		&replicate{Replicate{Version: 8, Key: key}},
		&write{Write{Op: OpPut, Put: wire.Put{Key: key, TTL: 5}, Descriptor: d}},
		&write{Write{Op: OpDelete, Put: wire.Put{Key: key}}},
		&Written{Version: 7, Size: 3, Existed: true},
		&Fill{Size: 5 << 20, Index: 1, ID: id, Key: key, Validator: []byte("v")},
		&Chunks{Op: ChunksCommit, HasChunk: wire.HasChunk{Pool: []byte("p/"), IDs: id[:]}},
		&Hints{Lost: true, Doubtful: true, List: []Hint{{1, 2}, {3, 4}}},
		&Offer{From: 9, Keys: []OfferedKey{{key, 7}}, Chunks: []OfferedChunk{{[]byte("p/"), id, 5}}},
		&Copy{key, []byte("other")},
		&copiedList{{Current: true, Descriptor: d}, {}},
		&heldList{5 | PresenceDirty, 0},
		&Lookup{Digest: 5, Get: wire.Get{Key: key}},
		&replicate{Replicate{ID: wire.WriteID{Nonce: 1, Clock: 2, Retry: true}, Version: 8, Key: key}},
		&Stream{Reply: 4, Offset: 5, Key: key},
		&Streamed{Reply: 4, Chunk: id, ContentType: []byte("a/b"), Metadata: []byte("m"), Data: []byte("data")},
		&Admission{Op: AdmitProgress, Mode: wire.WriteMemory, Size: -1, Chunks: 2, Pool: []byte("p/"), Name: key},
		&write{Write{Op: OpRevalidate, Waited: 3 * time.Millisecond, Put: wire.Put{Key: key}}},
		&Recall{Point: 3, ID: wire.WriteID{Nonce: 1, Clock: 2}},
		&Recalled{Certain: true, Written: Written{Version: 7}},
		&Pools{"a/": {1, 2}, "b/": {2, 2}},
		&Hits{Keys: []uint64{1, 2}, Chunks: map[string]wire.IDs{"a/": id[:]}, Ranges: map[string]wire.IDs{"": id[:]}},
		&write{Write{Op: OpRefill, Read: &wire.Range{Offset: 1, Length: 2}, Put: wire.Put{Key: key}}},
		&Follow{Passive: true, Small: true, Resumed: true, First: 3, Count: 2, Fill: Fill{Size: 5 << 20, Index: 1, Key: key, Validator: []byte("v")}},
		&Keys{Digest: 1, ForDelete: true, Limit: 2, Bytes: 3, KeyRange: wire.KeyRange{Prefix: "p", Delimiter: "/", From: "pa", To: "pz"}},
		&keyList{KeyList{Partial: true, Unrepaired: 1, Next: "z", Entries: []KeyEntry{{Key: "d/", Common: true}, {Key: "k", Head: wire.Descriptor{Version: 7}}}}},
		&Progress{ID: id, Tier: wire.TierOrigin},
		&Progress{ID: id, State: Arrived, Sums: id[:]},
	}
}

func TestFramesRoundTrip(t *testing.T) {
	for _, f := range samples() {
		encoded := f.Append(nil)
		if err := f.Parse(encoded); err != nil || !bytes.Equal(f.Append(nil), encoded) {
			t.Errorf("%T came back as %+v, error %v", f, f, err)
		}
	}
}

func TestMalformedFrames(t *testing.T) {
	key := []byte("key")
	excerpt := &wire.Descriptor{Size: 2 * wire.ChunkSize, Chunked: 2 * wire.ChunkSize, IDs: make(wire.IDs, wire.IDSize)}
	for name, f := range map[string]frame{
		"no version":             &replicate{Replicate{Key: key}},
		"no key":                 &replicate{Replicate{Version: 1}},
		"an excerpt":             &replicate{Replicate{Version: 1, Key: key, Descriptor: excerpt}},
		"a put of nothing":       &write{Write{Op: OpPut, Put: wire.Put{Key: key}}},
		"a delete with a value":  &write{Write{Op: OpDelete, Put: wire.Put{Key: key}, Descriptor: new(wire.Descriptor)}},
		"an unknown write":       &write{Write{Op: OpRenew + 1, Put: wire.Put{Key: key}}},
		"a chunk past the end":   &Fill{Size: 1, Index: 1, Key: key},
		"blocks past the end":    &Follow{First: 1, Count: 1, Fill: Fill{Size: 1, Key: key}},
		"no blocks have arrived": &Progress{State: Arrived},
		"an unknown chunk op":    &Chunks{Op: ChunksCoolUncommitted + 1},
		"an empty chunk":         &Offer{Chunks: []OfferedChunk{{}}},
		"too many keys":          &Offer{Keys: make([]OfferedKey, MaxOffered+1)},
		"no copies":              &copiedList{},
	} {
		if err := f.Parse(f.Append(nil)); !errors.Is(err, wire.CodeBadRequest) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// FuzzFrames checks that whatever decodes has an encoding that decodes to the same.
func FuzzFrames(f *testing.F) {
	for kind, sample := range samples() {
		encoded := sample.Append(nil)
		for _, end := range []int{0, 1, len(encoded) / 2, len(encoded) - 1, len(encoded)} {
			f.Add(uint8(kind), encoded[:end])
		}
	}
	f.Fuzz(func(t *testing.T, kind uint8, payload []byte) {
		all := samples()
		decoded := all[int(kind)%len(all)]
		if err := decoded.Parse(payload); err != nil {
			if !Answered(err) {
				t.Fatalf("%T: the error has no code: %v", decoded, err)
			}
			return
		}
		encoded := decoded.Append(nil)
		if err := decoded.Parse(encoded); err != nil || !bytes.Equal(decoded.Append(nil), encoded) {
			t.Fatalf("%T does not survive its own encoding %x: %v", decoded, encoded, err)
		}
	})
}

// The bytes are those that a node of protocol 0 makes, and all that it can read.
func TestFramesForProtocol0(t *testing.T) {
	var old wire.Traits
	r := Replicate{Mode: wire.WriteBack, ID: wire.WriteID{Nonce: 1}, Version: 7, Key: []byte("k")}.For(old)
	l := Lookup{Whole: true, Digest: 5, Get: wire.Get{Key: []byte("k")}}.For(old)
	h := Hints{Doubtful: true, List: []Hint{{1, 2}}}.For(old)
	for want, f := range map[string]interface{ Append([]byte) []byte }{
		"02 0000000000000007 0001 6b":                     &r,
		"01 00 0000000000000000 0000000000000000 0001 6b": &l,
		"00 0000000000000001 0000000000000002":            &h,
	} {
		if got := hex.EncodeToString(f.Append(nil)); got != strings.ReplaceAll(want, " ", "") {
			t.Errorf("%T is %s, want %s", f, got, want)
		}
	}
	for message, want := range map[string]wire.Reason{
		"the write's condition does not hold":       wire.ReasonCondition,
		"the origin serves no ranges of the object": ReasonNoRanges,
		"the key was written meanwhile":             0,
	} {
		e := wire.Error{Code: wire.CodeConflict, Message: message}
		AddReason(&e)
		if e.Reason != want {
			t.Errorf("%q has the reason %d, want %d", message, e.Reason, want)
		}
	}
}

func TestPoolsNameTheirDifferences(t *testing.T) {
	mine, theirs := Pools{"same/": {1, 2}, "changed/": {2, 2}, "mine/": {3, 2}}, Pools{"same/": {1, 2}, "changed/": {4, 2}, "theirs/": {0, 2}}
	if got := mine.Differences(theirs); !slices.Equal(got, []string{"changed/", "mine/", "theirs/"}) || mine.Hash() == theirs.Hash() {
		t.Errorf("the differences are %q", got)
	}
}

func TestKeyOf(t *testing.T) {
	key, id := []byte("the key"), wire.WriteID{Nonce: 1}
	get, put := wire.Get{Key: key}, wire.Put{Key: key}
	for _, c := range []struct {
		wire.Type
		payload []byte
	}{
		{wire.TypeGet, get.Append(nil)},
		{wire.TypePut, put.Append(nil)},
		{TypeLookup, (&Lookup{Get: get}).Append(nil)},
		{TypeLookup, (&Lookup{Get: get, Digest: 1}).Append(nil)},
		{TypeForward, (&Write{Op: OpDelete, Put: put}).Append(Numbers(1))},
		{TypeReplicate, (&Replicate{Key: key}).Append(Numbers(1))},
		{TypeReplicate, (&Replicate{Key: key, ID: id}).Append(Numbers(1))},
	} {
		if got, _ := KeyOf(c.Type, c.payload); !bytes.Equal(got, key) {
			t.Errorf("in %x of type %#04x it finds %q", c.payload, c.Type, got)
		}
		for end := range c.payload {
			if got, _ := KeyOf(c.Type, c.payload[:end]); !bytes.HasPrefix(key, got) {
				t.Errorf("in %x of type %#04x it finds %q", c.payload[:end], c.Type, got)
			}
		}
	}
}
