package wire_test

import (
	"errors"
	"testing"

	"github.com/elcache/elcache/wire"
)

// hotCodecs encodes and decodes what a memory hit or a small put takes.
func hotCodecs() map[string]func() error {
	buf, key, value := make([]byte, 0, 1024), []byte("builds/0123456789abcdef"), make([]byte, 128)
	extras := wire.Extras{ContentType: []byte("a/b"), Flags: 1, Incarnation: 2}
	return map[string]func() error{
		"Header": func() error {
			h := wire.Header{Type: wire.TypeGet, Length: 40, ID: 1}
			return h.Parse(h.Append(buf))
		},
		"Get": func() error {
			g, r := wire.Get{Key: key, Version: 1}, wire.GetReply{Version: 1, Size: 128}
			return errors.Join(g.Parse(g.Append(buf)), r.Parse(r.Append(buf)))
		},
		"Put": func() error {
			p, r := wire.Put{Key: key, Extras: extras, Data: value}, wire.PutReply{Version: 1}
			return errors.Join(p.Parse(p.Append(buf)), r.Parse(r.Append(buf)))
		},
		"Delete": func() error {
			d := wire.Delete{Key: key, Extras: extras}
			return d.Parse(d.Append(buf))
		},
		"GetChunk": func() error {
			g := wire.GetChunk{Length: 1, Pool: key}
			return g.Parse(g.Append(buf))
		},
		"Descriptor": func() error {
			d := wire.Descriptor{Version: 1, Size: 128, Expiry: 2, ContentType: extras.ContentType, Tail: value}
			return d.Parse(d.Append(buf))
		},
	}
}

func TestHotCodecsDoNotAllocate(t *testing.T) {
	for name, run := range hotCodecs() {
		var err error
		if n := testing.AllocsPerRun(100, func() { err = run() }); n != 0 || err != nil {
			t.Errorf("%s: %v allocations, error %v", name, n, err)
		}
	}
}

func BenchmarkCodec(b *testing.B) {
	for name, run := range hotCodecs() {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if err := run(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkChunkID(b *testing.B) {
	chunk := make([]byte, wire.ChunkSize)
	for _, hash := range []wire.Hash{wire.HashFarm, wire.HashBLAKE3} {
		b.Run(hash.String(), func(b *testing.B) {
			b.SetBytes(wire.ChunkSize)
			b.ReportAllocs()
			for b.Loop() {
				hash.ID(chunk)
			}
		})
	}
}
