package peer

import (
	"bytes"
	"errors"
	"testing"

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

type heldList []Held

func (l *heldList) Append(b []byte) []byte { return AppendHeld(b, *l) }

func (l *heldList) Parse(payload []byte) (err error) {
	*l, err = ParseHeld(payload, len(payload)/4)
	return err
}

// samples returns one of each frame.
func samples() []frame {
	key, id := []byte("key"), wire.HashFarm.ID([]byte("chunk"))
	d := &wire.Descriptor{Version: 7, Size: 70003, Chunked: 70000, IDs: id[:], Tail: []byte("end"), ContentType: []byte("a/b")}
	return []frame{
		&Lookup{Whole: true, Get: wire.Get{Key: key, Range: wire.Range{Offset: 1, Length: 2}}},
		&Found{Dirty: true, Descriptor: *d},
		&Replicate{Mode: wire.WriteBack, Version: 7, Key: key, Descriptor: d},
		&Replicate{Version: 8, Key: key},
		&Write{Op: OpPut, Put: wire.Put{Key: key, TTL: 5}, Descriptor: d},
		&Write{Op: OpDelete, Put: wire.Put{Key: key}},
		&Written{Version: 7, Size: 3, Existed: true},
		&Fill{Size: 5 << 20, Index: 1, ID: id, Key: key, Validator: []byte("v")},
		&Chunks{Op: ChunksCommit, HasChunk: wire.HasChunk{Pool: []byte("p/"), IDs: id[:]}},
		&Notes{Lost: true, List: []Note{{1, 2}, {3, 4}}},
		&Offer{From: 9, Keys: []OfferedKey{{key, 7}}, Chunks: []OfferedChunk{{[]byte("p/"), id, 5}}},
		&Copy{key, []byte("other")},
		&copiedList{{Current: true, Descriptor: d}, {}},
		&heldList{5 | HeldDirty, 0},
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
		"no version":            &Replicate{Key: key},
		"no key":                &Replicate{Version: 1},
		"an excerpt":            &Replicate{Version: 1, Key: key, Descriptor: excerpt},
		"a put of nothing":      &Write{Op: OpPut, Put: wire.Put{Key: key}},
		"a delete with a value": &Write{Op: OpDelete, Put: wire.Put{Key: key}, Descriptor: new(wire.Descriptor)},
		"an unknown write":      &Write{Op: OpRefill + 1, Put: wire.Put{Key: key}},
		"a chunk past the end":  &Fill{Size: 1, Index: 1, Key: key},
		"an unknown chunk op":   &Chunks{Op: DescriptorDemote + 1},
		"an empty chunk":        &Offer{Chunks: []OfferedChunk{{}}},
		"too many keys":         &Offer{Keys: make([]OfferedKey, MaxOffered+1)},
		"no copies":             &copiedList{},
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
