package store

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestShardsFollowCoresAndMemory(t *testing.T) {
	for _, c := range []struct {
		size          int64
		wanted, cores int
		shards        int64
	}{
		{16 << 20, 0, 8, 1}, {128 << 20, 0, 8, 4}, {1 << 30, 0, 8, 8}, {1 << 30, 0, 2, 4},
		{2 << 30, 0, 1, 1}, {16 << 30, 0, 8, 32}, {1 << 40, 0, 128, 256}, {2 << 30, 3, 8, 3},
	} {
		if got := shardCount(c.size, c.wanted, c.cores); got != c.shards {
			t.Errorf("%+v: got %d shards", c, got)
		}
	}
}

// BenchmarkCores shows what cores contend for. Run it with -cpu 1,2 and more.
func BenchmarkCores(b *testing.B) {
	for _, c := range []struct {
		name       string
		size, keys int
		put        bool
	}{
		{"get-128", 128, 100_000, false}, {"put-128", 128, 100_000, true},
		{"get-100k", 100 << 10, 1000, false}, {"put-100k", 100 << 10, 1000, true}, {"put-4m", 4 << 20, 32, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			s, err := Open(Options{Memory: 2 << 30})
			if err != nil {
				b.Fatal(err)
			}
			fill := newBenchClient(b, s, c.size)
			for i := range c.keys {
				fill.put(i)
			}
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for client := newBenchClient(b, s, c.size); pb.Next(); {
					if c.put {
						client.put(rand.IntN(c.keys))
					} else {
						client.get(rand.IntN(c.keys))
					}
				}
			})
			b.StopTimer()
			if err := s.Close(); err != nil {
				b.Fatal(err)
			}
		})
	}
}

// benchClient makes the calls that a node makes for a request.
type benchClient struct {
	b          *testing.B
	s          *Store
	now        time.Time
	key, value []byte
	descriptor wire.Descriptor
	peeked     Peeked
	_          [128]byte // keeps clients off each other's cache lines
}

func newBenchClient(b *testing.B, s *Store, size int) *benchClient {
	return &benchClient{b: b, s: s, now: time.Now(), key: make([]byte, 16, 128), value: make([]byte, size)}
}

func (c *benchClient) keyOf(i int) Key {
	binary.BigEndian.PutUint64(c.key, uint64(i))
	return c.s.Key(c.key)
}

func (c *benchClient) put(i int) {
	k := c.keyOf(i)
	binary.BigEndian.PutUint64(c.value, rand.Uint64())
	if len(c.value) > wire.BlockSize {
		if _, err := c.s.Put(c.b.Context(), c.key, bytes.NewReader(c.value), PutOptions{}); err != nil {
			c.b.Error(err)
		}
		return
	}
	c.descriptor.Size, c.descriptor.Tail = uint64(len(c.value)), c.value
	if _, _, ok := c.s.TryApply(k, Change{Descriptor: &c.descriptor}, c.now); !ok {
		c.b.Error("a small put had to wait")
	}
}

func (c *benchClient) get(i int) {
	k := c.keyOf(i)
	if _, ok := c.s.Peek(&k, &wire.Get{}, c.now, c.value[:0], &c.peeked); !ok || c.peeked.Version == 0 {
		c.b.Error("a get missed")
	}
	c.peeked.Release()
}
