package chunkdir

import (
	"bytes"
	"testing"

	"github.com/elcache/elcache/wire"
)

func FuzzHeader(f *testing.F) {
	sums := bytes.Repeat([]byte{7}, 2*wire.IDSize)
	id := wire.ChunkID(wire.HashFarm.Sum(sums))
	f.Add(encodeHeader(id, 100_000, sums), 100_000)
	f.Fuzz(func(t *testing.T, header []byte, size int) {
		if got, ok := parseHeader(header, wire.HashFarm, id, size); ok && !bytes.Equal(got, sums) {
			t.Errorf("accepted the hashes %x", got)
		}
	})
}

func TestOnlyOurNamesParse(t *testing.T) {
	const id = "ab000000000000000000000000000000"
	for name, want := range map[string]bool{
		"ab/" + id + "-1":                  true,
		"ab/" + id + "-4194304":            true,
		"ab/" + id + "-5-00000000000000ff": true,
		"cd/" + id + "-1":                  false,
		"ab/" + id:                         false,
		"ab/" + id + "-0":                  false,
		"ab/" + id + "-01":                 false,
		"ab/" + id + "-4194305":            false,
		"ab/" + id + "00-1":                false,
		"ab/" + id + "-5-ff":               false,
		"ab/" + id + "-5.bak":              false,
	} {
		if _, ok := parsePath("/c", "/c/"+name); ok != want {
			t.Errorf("%s: %v", name, ok)
		}
	}
}

func FuzzName(f *testing.F) {
	f.Add(File{ID: wire.ChunkID{0xab}, Size: 5, Tag: 3}.Path("/r"))
	f.Add(File{Size: wire.ChunkSize}.Path("/r"))
	f.Fuzz(func(t *testing.T, path string) {
		if file, ok := parsePath("/r", path); ok && (file.Path("/r") != path || file.Size < 1 || file.Size > wire.ChunkSize) {
			t.Fatalf("%q is taken for %+v", path, file)
		}
	})
}
