package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"go.uber.org/goleak"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/wire"
)

func TestEverySizeEveryWay(t *testing.T) {
	aloneAndClustered(t, func(t *testing.T, c *client.Client) {
		ctx := t.Context()
		all := content(1, 4*chunk+7)
		room := make([]byte, len(all)+1)
		for _, size := range []int{0, 1, block, block + 1, chunk, chunk + 1, len(all)} {
			key, value := fmt.Sprint("size/", size), all[len(all)-size:]
			stored, err := c.PutFrom(ctx, key, bytes.NewReader(value))
			if err != nil || stored.Size != int64(size) {
				t.Fatalf("%s: stored %+v, %v", key, stored, err)
			}
			out := bytes.NewBuffer(room[:0])
			if n, err := c.GetTo(ctx, key, out); err != nil || n != int64(size) || !bytes.Equal(out.Bytes(), value) {
				t.Fatalf("%s: GetTo wrote %d bytes, %v", key, n, err)
			}
			if size == len(all) {
				break // only GetTo treats so long a value differently
			}
			wantValue(t, c, key, value)
			buf := room[:size+1]
			clear(buf)
			if n, err := c.GetInto(ctx, key, buf); err != nil || !bytes.Equal(buf[:n], value) {
				t.Fatalf("%s: GetInto read %d bytes, %v", key, n, err)
			}
			if size > 0 {
				wantError(t, errOf(c.GetInto(ctx, key, buf[:size-1])), io.ErrShortBuffer)
			}
		}
	})
}

func TestRangesAroundEdges(t *testing.T) {
	aloneAndClustered(t, func(t *testing.T, c *client.Client) {
		value := content(1, 2*chunk+100)
		put(t, c, "k", value[:2*chunk+10])
		must(t, errOf(c.Append(t.Context(), "k", value[2*chunk+10:]))) // gives it a tail
		size := int64(len(value))
		for _, edge := range []int64{1, block, chunk - block, chunk, 2 * chunk, size - 1} {
			for offset := edge - 1; offset <= edge+1; offset++ {
				for _, length := range []int64{0, 1, 2, block, block + 2} {
					wantValue(t, c, "k", value[offset:min(size, offset+length)], client.Range(offset, length))
				}
			}
		}
		wantValue(t, c, "k", value[chunk-1:], client.Range(chunk-1, -1))
		wantValue(t, c, "k", value[2*chunk-block:], client.Range(2*chunk-block, -1))
		wantError(t, errOf(c.Get(t.Context(), "k", client.Range(size+1, 0))), client.ErrPastEnd)
	})
}

func TestMetadata(t *testing.T) {
	aloneAndClustered(t, func(t *testing.T, c *client.Client) {
		before := time.Now()
		stored := put(t, c, "k", content(1, chunk+1), client.TTL(time.Hour), client.ContentType("a/b"), client.Flags(7))
		info, spans, err := c.Check(t.Context(), "k")
		must(t, err)
		want := client.Info{Version: stored.Version, Size: chunk + 1, Expiry: info.Expiry, ContentType: "a/b", Flags: 7, Chunks: 2}
		if life := info.Expiry.Sub(before); info != want || life < time.Hour-time.Second || life > time.Hour+time.Minute {
			t.Errorf("got %+v, want %+v to last an hour", info, want)
		}
		var cached uint64
		for _, s := range spans {
			cached += s.Length
		}
		if cached != chunk+1 {
			t.Errorf("the spans are %+v", spans)
		}
		put(t, c, "k", nil, client.TTL(client.Forever))
		if info, err := c.Stat(t.Context(), "k"); err != nil || !info.Expiry.IsZero() || info.ContentType != "" {
			t.Errorf("after a plain put: %+v, %v", info, err)
		}
		for _, want := range []bool{true, false} {
			if existed, err := c.Delete(t.Context(), "k"); err != nil || existed != want {
				t.Errorf("Delete gave %v, %v, want %v", existed, err, want)
			}
		}
		wantError(t, errOf(c.Stat(t.Context(), "k")), client.ErrNotFound)
		wantError(t, errOf(c.Get(t.Context(), "k")), client.ErrNotFound)
	})
}

func TestConditionsAndAppends(t *testing.T) {
	aloneAndClustered(t, func(t *testing.T, c *client.Client) {
		ctx := t.Context()
		wantError(t, errOf(c.Append(ctx, "k", []byte("x"), client.IfPresent())), client.ErrConflict)
		var wins atomic.Int32
		var racers sync.WaitGroup
		for range 20 {
			racers.Go(func() {
				if _, err := c.Put(ctx, "k", []byte("a"), client.IfAbsent()); err == nil {
					wins.Add(1)
				}
			})
		}
		if racers.Wait(); wins.Load() != 1 {
			t.Fatalf("%d racers won", wins.Load())
		}
		first, err := c.Append(ctx, "k", []byte("b"), client.IfPresent())
		must(t, err)
		large := content(1, chunk+5)
		second, err := c.AppendFrom(ctx, "k", bytes.NewReader(large), client.IfVersion(first.Version))
		if err != nil || first.Size != 2 || second.Size != chunk+7 {
			t.Fatalf("appended %+v and %+v, %v", first, second, err)
		}
		wantValue(t, c, "k", append([]byte("ab"), large...), client.AtVersion(second.Version))
		wantError(t, errOf(c.Get(ctx, "k", client.AtVersion(first.Version))), client.ErrConflict)
		wantError(t, errOf(c.Delete(ctx, "k", client.IfVersion(first.Version))), client.ErrConflict)
		must(t, errOf(c.Delete(ctx, "k", client.IfVersion(second.Version))))
	})
}

func TestEvictAndNoPromote(t *testing.T) {
	c, value := startNode(t, withDisk).client(t), content(1, 1000)
	wantTier := func(want wire.Tier) {
		t.Helper()
		if _, spans, err := c.Check(t.Context(), "k"); err != nil || !slices.Equal(spans, []wire.Span{{Length: 1000, Tier: want}}) {
			t.Fatalf("got %+v, %v, want all in %v", spans, err, want)
		}
	}
	put(t, c, "k", value, client.Mode(client.WriteThrough))
	wantTier(wire.TierMemory)
	must(t, errOf(c.Evict(t.Context(), "k")))
	wantValue(t, c, "k", value, client.NoPromote())
	wantTier(wire.TierDisk)
	wantValue(t, c, "k", value)
	wantTier(wire.TierMemory)
}

func TestListAndStats(t *testing.T) {
	aloneAndClustered(t, func(t *testing.T, c *client.Client) {
		var want []client.Entry
		for i := range 30 {
			key := fmt.Sprintf("a/%02d", i)
			want = append(want, client.Entry{Key: key, Version: put(t, c, key, make([]byte, i)).Version, Size: int64(i)})
		}
		put(t, c, "b", nil)
		if got, err := c.List(t.Context(), "a/"); err != nil || !slices.Equal(got, want) {
			t.Errorf("listed %v, %v", got, err)
		}
		if stats, err := c.Stats(t.Context(), ""); err != nil || !json.Valid(stats) {
			t.Errorf("the stats are %q, %v", stats, err)
		}
	})
}

func TestKnownChunksAreNotSent(t *testing.T) {
	c, tp := tapped(t, startNode(t).address)
	value := content(1, 2*chunk+1)
	put(t, c, "first", value)
	tp.wantFrames(t, wire.TypePutChunk, 3)
	value[chunk]++
	put(t, c, "second", value)
	tp.wantFrames(t, wire.TypePutChunk, 4)
	wantValue(t, c, "second", value)
}

func TestBLAKE3Cluster(t *testing.T) {
	c := startNode(t, func(c *node.Config) { c.Cluster.ChunkHash = "blake3" }).client(t)
	put(t, c, "k", content(1, chunk+1))
	wantValue(t, c, "k", content(1, chunk+1))
}

func TestFailedPutLeavesTheEarlierValue(t *testing.T) {
	c := startNode(t, func(c *node.Config) { c.Memory.Size = 16 << 20 }).client(t)
	put(t, c, "k", []byte("earlier"))
	for _, n := range []int{10, chunk + 10} {
		truncated := io.MultiReader(bytes.NewReader(content(1, n)), iotest.ErrReader(io.ErrUnexpectedEOF))
		wantError(t, errOf(c.PutFrom(t.Context(), "k", truncated)), io.ErrUnexpectedEOF)
		wantValue(t, c, "k", []byte("earlier"))
	}
	wantError(t, errOf(c.Put(t.Context(), "huge", content(2, 6*chunk))), client.ErrTooLarge)
}

func TestBadInputIsNeverSent(t *testing.T) {
	c, tp := tapped(t, startNode(t).address)
	ctx := t.Context()
	wantError(t, errOf(client.New(client.Config{})), client.ErrBadRequest)
	wantError(t, errOf(c.Get(ctx, "")), client.ErrBadRequest)
	wantError(t, errOf(c.Get(ctx, "k", client.Range(-1, 1))), client.ErrBadRequest)
	wantError(t, errOf(c.Put(ctx, strings.Repeat("k", wire.MaxKey+1), nil)), client.ErrTooLarge)
	wantError(t, errOf(c.Put(ctx, "k", nil, client.TTL(-1))), client.ErrBadRequest)
	wantError(t, errOf(c.Put(ctx, "k", nil, client.Mode(4))), client.ErrBadRequest)
	wantError(t, errOf(c.Put(ctx, "k", nil, client.ContentType("a\nb"))), client.ErrBadRequest)
	wantError(t, c.Drain(ctx, ""), client.ErrBadRequest)
	tp.wantFrames(t, wire.TypeError, 0)
}

func TestTokens(t *testing.T) {
	n := startNode(t, func(c *node.Config) { c.Auth.ReadToken, c.Auth.WriteToken = "reader", "writer" })
	with := func(token string) client.Config { return client.Config{Addresses: []string{n.address}, Token: token} }
	put(t, connect(t, with("writer")), "k", []byte("v"))
	reader := connect(t, with("reader"))
	wantValue(t, reader, "k", []byte("v"))
	wantError(t, errOf(reader.Put(t.Context(), "k", content(1, chunk))), client.ErrUnauthorized)
	wantError(t, errOf(client.Dial(t.Context(), with("wrong"))), client.ErrUnauthorized)
	wantError(t, errOf(client.Dial(t.Context(), with(""))), client.ErrUnauthorized)
}

// Under load a read of unknown size starts on the shared connection, cut short.
func TestConcurrentReadsOfMixedSizes(t *testing.T) {
	c := startNode(t).client(t)
	values := [][]byte{content(1, 100), content(2, block), content(3, 3*block+1)}
	for i, value := range values {
		put(t, c, fmt.Sprint(i), value)
	}
	var readers sync.WaitGroup
	for reader := range 64 {
		readers.Go(func() {
			for n := range 12 {
				i := (reader + n) % len(values)
				if got, err := c.Get(t.Context(), fmt.Sprint(i)); err != nil || !bytes.Equal(got, values[i]) {
					t.Errorf("value %d: %d bytes, %v", i, len(got), err)
				}
			}
		})
	}
	readers.Wait()
}

func TestCloseEndsCallsAndGoroutines(t *testing.T) {
	n := startNode(t)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	c, tp := tapped(t, n.address)
	tp.reset(nth(1, wire.TypeCheck, freeze))
	done := make(chan error)
	go func() { done <- errOf(c.Stat(context.Background(), "k")) }()
	eventually(t, "the request is out", func() bool { frames, _ := tp.seen(wire.TypeCheck); return frames == 1 })
	must(t, c.Close())
	wantError(t, <-done, client.ErrClosed)
	wantError(t, errOf(c.Get(t.Context(), "k")), client.ErrClosed)
	wantError(t, errOf(c.Stats(t.Context(), n.address)), client.ErrClosed)
	n.stop()
}
