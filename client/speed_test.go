package client_test

import (
	"runtime"
	"testing"
)

// These benchmarks share the process with their node, so they measure the two
// together.

func BenchmarkGetSmall(b *testing.B) {
	c := startNode(b).client(b)
	put(b, c, "key", content(1, 128))
	b.ReportAllocs()
	b.SetParallelism(max(1, 256/runtime.GOMAXPROCS(0)))
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for buf := make([]byte, 128); pb.Next(); {
			if _, err := c.GetInto(b.Context(), "key", buf); err != nil {
				b.Error(err)
				return
			}
		}
	})
}

func BenchmarkGetChunk(b *testing.B) {
	c, buf := startNode(b).client(b), content(1, chunk)
	put(b, c, "key", buf)
	b.ReportAllocs()
	b.SetBytes(chunk)
	for b.Loop() {
		must(b, errOf(c.GetInto(b.Context(), "key", buf)))
	}
}
