package wire_test

import (
	"errors"
	"fmt"
	"io"
	"math"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestRangeCut(t *testing.T) {
	for _, c := range []struct{ offset, length, start, end uint64 }{
		{0, 0, 0, 10}, {3, 0, 3, 10}, {3, 2, 3, 5}, {3, 7, 3, 10}, {3, 8, 3, 10}, {10, 1, 10, 10}, {1, math.MaxUint64, 1, 10},
	} {
		if start, end, err := (wire.Range{Offset: c.offset, Length: c.length}).Cut(10); start != c.start || end != c.end || err != nil {
			t.Errorf("%+v: got %d to %d, %v", c, start, end, err)
		}
	}
	if _, _, err := (wire.Range{Offset: 11}).Cut(10); !errors.Is(err, wire.CodePastEnd) {
		t.Errorf("an offset past the end gives %v", err)
	}
}

func TestConditions(t *testing.T) {
	anyVersion, five := []uint64{wire.AnyVersion}, []uint64{4, 5}
	for _, c := range []struct {
		extras wire.Extras
		want   [3]bool // for no value, version 5 and version 6
	}{
		{wire.Extras{}, [3]bool{true, true, true}},
		{wire.Extras{IfMatch: anyVersion}, [3]bool{false, true, true}},
		{wire.Extras{IfMatch: five}, [3]bool{false, true, false}},
		{wire.Extras{IfMatch: []uint64{0}}, [3]bool{false, false, false}},
		{wire.Extras{IfNoneMatch: anyVersion}, [3]bool{true, false, false}},
		{wire.Extras{IfMatch: anyVersion, IfNoneMatch: five}, [3]bool{false, false, true}},
	} {
		if got := [3]bool{c.extras.Allows(0), c.extras.Allows(5), c.extras.Allows(6)}; got != c.want {
			t.Errorf("%+v allows %v, want %v", c.extras, got, c.want)
		}
	}
}

func TestDescriptorExcerpts(t *testing.T) {
	excerpt, whole := descriptors()[2], descriptors()[3]
	if excerpt.Whole() || !whole.Whole() {
		t.Errorf("Whole is %v for an excerpt and %v for a whole descriptor", excerpt.Whole(), whole.Whole())
	}
	if id, length, ok := whole.Chunk(1); id != repeat(2) || length != 1 || !ok {
		t.Errorf("the last chunk is %v, %d, %v", id, length, ok)
	}
	for i, want := range map[int]bool{8: false, 9: true, 10: true, 11: false} {
		if _, _, ok := excerpt.Chunk(i); ok != want {
			t.Errorf("chunk %d of the excerpt: %v, want %v", i, ok, want)
		}
	}
}

func TestProofsAreGoodForOneUse(t *testing.T) {
	seen := map[wire.Proof]bool{}
	for _, c := range []struct {
		hello     wire.Hello
		secret    string
		challenge wire.Nonce
	}{{secret: "a"}, {secret: "b"}, {wire.Hello{Peer: true}, "a", wire.Nonce{}}, {wire.Hello{Nonce: repeat(1)}, "a", wire.Nonce{}}, {wire.Hello{}, "a", repeat(1)}} {
		client, node := c.hello.Prove(c.secret, c.challenge)
		if seen[client] || seen[node] || client.Equal(node) {
			t.Errorf("%+v repeats a proof", c)
		}
		seen[client], seen[node] = true, true
	}
}

func TestCodes(t *testing.T) {
	wrapped := fmt.Errorf("context: %w", wire.Errorf(wire.CodeConflict, "version %d", 3))
	if wire.CodeOf(wrapped) != wire.CodeConflict || wrapped.Error() != "context: version 3" {
		t.Errorf("%v has the code %d", wrapped, wire.CodeOf(wrapped))
	}
	if code := wire.CodeOf(io.EOF); code != wire.CodeInternal {
		t.Errorf("a plain error has the code %d", code)
	}
	for code, want := range map[wire.Code]string{0: "error code 0", wire.CodeNotFound: "not found", wire.CodeInternal: "internal error", 10: "error code 10"} {
		if got := (&wire.Error{Code: code}).Error(); got != want {
			t.Errorf("code %d reads %q, want %q", code, got, want)
		}
	}
}

func TestWriteModeNames(t *testing.T) {
	for name, want := range map[string]wire.WriteMode{"memory": 1, "back": 2, "through": 3, "default": 0, "": 0} {
		if got, err := wire.ParseWriteMode(name); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v", name, got, err)
		}
	}
}
