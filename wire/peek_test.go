package wire_test

import (
	"bytes"
	"testing"

	"github.com/elcache/elcache/wire"
)

func framed(t wire.Type, payload []byte) []byte {
	return append(wire.Header{Type: t, Length: uint32(len(payload)), ID: 7}.Append(nil), payload...)
}

// peekSamples returns some frames, each also with a successor and cut at every length.
func peekSamples() (samples [][]byte) {
	key := []byte("some/key")
	for _, frame := range [][]byte{
		framed(wire.TypeGet, (&wire.Get{Key: key, Range: wire.Range{Offset: 1, Length: 2}, Version: 3}).Append(nil)),
		framed(wire.TypePut, (&wire.Put{Key: key, TTL: 9, Extras: wire.Extras{Flags: 1}, Data: []byte("value")}).Append(nil)),
		framed(wire.TypeDelete, (&wire.Delete{Key: key}).Append(nil)),
		framed(wire.TypeGet, nil),
		framed(wire.TypePut, bytes.Repeat([]byte{0xFF}, 30)),
		bytes.Repeat([]byte{0xFF}, 30),
	} {
		samples = append(samples, bytes.Repeat(frame, 2))
		for end := range len(frame) + 1 {
			samples = append(samples, frame[:end])
		}
	}
	return samples
}

func FuzzPeekAgreesWithParse(f *testing.F) {
	for _, sample := range peekSamples() {
		f.Add(sample)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		frameType, payload, whole := wire.PeekFrame(input)
		key := wire.PeekKey(frameType, payload)
		var h wire.Header
		if h.Parse(input) != nil {
			return
		}
		end := wire.HeaderSize + int(h.Length)
		if whole != (end <= len(input)) {
			t.Fatalf("whole is %v for %d bytes of %d", whole, len(input), end)
		}
		if !whole {
			return
		}
		if frameType != h.Type || !bytes.Equal(payload, input[wire.HeaderSize:end]) {
			t.Fatalf("peeked type %#x and payload %x, but the header is %+v", frameType, payload, h)
		}
		var get wire.Get
		var put wire.Put
		var want []byte
		switch {
		case h.Type == wire.TypeGet && get.Parse(payload) == nil:
			want = get.Key
		case h.Type == wire.TypePut && put.Parse(payload) == nil:
			want = put.Key
		case h.Type == wire.TypeGet, h.Type == wire.TypePut:
			return // the server refuses the frame, whatever was peeked
		}
		if !bytes.Equal(key, want) {
			t.Fatalf("peeked the key %q, want %q", key, want)
		}
	})
}

func TestPeekDoesNotAllocate(t *testing.T) {
	samples, found := peekSamples(), 0
	allocations := testing.AllocsPerRun(10, func() {
		for _, sample := range samples {
			frameType, payload, _ := wire.PeekFrame(sample)
			found += len(wire.PeekKey(frameType, payload))
		}
	})
	if allocations != 0 || found == 0 {
		t.Errorf("%v allocations, and %d bytes of keys found", allocations, found)
	}
}
