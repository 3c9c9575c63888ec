package disk

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/wire"
)

func benchRig(b *testing.B, size int64) *rig {
	r := newRig(b, size).onRealDisk()
	r.opts.OnDrop, r.opts.Spaces[0].IndexBytes = nil, 64*mib
	return r.open()
}

// BenchmarkOverwrite is what pipelined puts of 128 B do, with a barrier for each 32.
func BenchmarkOverwrite(b *testing.B) {
	r := benchRig(b, 1<<30)
	s, k, pieces := r.tier.Space(0), []byte("key:00000000"), [][]byte{make([]byte, 139)}
	b.ReportAllocs()
	for i := uint64(0); b.Loop(); i++ {
		_, ticket := s.Invalidate(i % 100_000)
		for !s.Append(i%100_000, k, i, 0, pieces) {
			r.must(s.Reserve(r.ctx, 151))
		}
		if i%32 == 0 {
			r.must(s.Barrier(r.ctx, ticket))
		}
	}
}

// BenchmarkOpen recovers a million records of 128 B.
func BenchmarkOpen(b *testing.B) {
	for _, footers := range []bool{false, true} {
		b.Run(fmt.Sprint("footers=", footers), func(b *testing.B) {
			const n = 1_000_000
			r := benchRig(b, 10<<30)
			r.fill(n, 128, 0)
			r.sync()
			if footers {
				r.reopen()
			}
			for b.Loop() {
				r.tier.closed.Store(true) // as a kill leaves it
				r.must(r.tier.release())
				r.open()
			}
			b.ReportMetric(float64(r.tier.Space(0).IndexBytes())/float64(r.tier.Space(0).Records()), "B/record")
		})
	}
}

// fourAtOnce gives each of four goroutines a chunk's blocks, and calls op n times in all.
func (r *rig) fourAtOnce(n int, op func(i int, blocks []arena.Block) error) {
	var wg sync.WaitGroup
	var next atomic.Int64
	for range 4 {
		wg.Go(func() {
			blocks, free := r.alloc(wire.Blocks(wire.ChunkSize))
			defer free()
			for _, block := range blocks {
				copy(r.opts.Arena.Bytes(block), content(0, wire.BlockSize))
			}
			for i := int(next.Add(1)); i <= n; i = int(next.Add(1)) {
				if err := op(i-1, blocks); err != nil {
					r.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

// BenchmarkChunks moves chunks of 4 MiB. Compare it with fio's --direct=1 --bs=4M --numjobs=4.
func BenchmarkChunks(b *testing.B) {
	const fit = 240
	same := wire.HashFarm.Sum(content(0, wire.BlockSize))
	var sums sync.Map
	write := func(r *rig, first, n int) {
		r.fourAtOnce(n, func(i int, blocks []arena.Block) error {
			block := r.opts.Arena.Bytes(blocks[0])
			binary.BigEndian.PutUint64(block, uint64(first+i))
			sum := wire.HashFarm.Sum(block)
			all := append(sum[:], slices.Repeat(same[:], len(blocks)-1)...)
			sums.Store(first+i, all)
			return r.tier.Space(0).WriteChunk(r.ctx, wire.HashFarm.Sum(all), wire.ChunkSize, all, blocks)
		})
	}
	bench := func(name string, size int64, prefill int, run func(r *rig, n int)) {
		b.Run(name, func(b *testing.B) {
			r := benchRig(b, size)
			write(r, 0, prefill)
			r.sync()
			b.SetBytes(wire.ChunkSize)
			b.ResetTimer()
			run(r, b.N)
			b.StopTimer()
		})
	}
	bench("write", 8<<30, 0, func(r *rig, n int) { write(r, 0, n) })
	bench("write and evict", 1<<30, fit+16, func(r *rig, n int) { write(r, fit+16, n) })
	bench("read", 1<<30, fit, func(r *rig, n int) {
		r.fourAtOnce(n, func(i int, blocks []arena.Block) error {
			all, _ := sums.Load(i % fit)
			_, err := r.tier.Space(0).ReadBlocks(r.ctx, wire.HashFarm.Sum(all.([]byte)), wire.ChunkSize, all.([]byte), 0, blocks)
			return err
		})
	})
}
