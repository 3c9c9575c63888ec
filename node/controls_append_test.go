package node

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

// extend appends by HTTP through a node, or by ELCA, as way says. It returns the new size.
func (c *controlsRig) extend(way int, key string, data []byte) (int64, error) {
	way %= len(c.nodes) + 1
	if way == len(c.nodes) {
		stored, err := c.client.Append(testContext(c), key, data)
		return stored.Size, err
	}
	r, err := c.nodes[way].try(http.MethodPost, "/cache/"+key+"?append", data)
	if err != nil || r.status != http.StatusNoContent {
		return 0, errors.Join(err, fmt.Errorf("status %d: %s", r.status, r.body))
	}
	return strconv.ParseInt(r.header.Get("X-ElCache-Size"), 10, 64)
}

func TestControlsSmallWritesSpareTheDisk(t *testing.T) {
	t.Parallel()
	if raceEnabled() {
		t.Skip("it counts bytes, with one request at a time")
	}
	roomy := func(cfg *Config) { noBackgroundFlush(cfg); cfg.Memory.Size = 256 * mib }
	for _, size := range []int{40 * mib, 42*mib + 12345} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			onOneAndThreeNodes(t, roomy, func(c *controlsRig) {
				const rounds, each = 500, 1000
				ctx, data, hot := testContext(c), sharedRandomBytes(), randomBytes(2, 32*kib+rounds)
				c.put("log", data[:size], client.Mode(client.WriteThrough))
				var before []uint64
				for _, n := range c.nodes {
					before = append(before, n.store.Stats().DiskWritten)
				}
				for i := range rounds {
					if _, err := c.extend(i, "log", data[size+i*each:][:each]); err != nil {
						c.Fatal(err)
					}
					c.put("hot", hot[i+1:][:32*kib])
				}
				if got, err := c.client.Get(ctx, "log", client.Range(int64(size-100), -1)); err != nil || !bytes.Equal(got, data[size-100:size+rounds*each]) {
					c.Errorf("the value ends in %d other bytes: %v", len(got), err)
				}
				c.holds("hot", hot[rounds:])
				for i, n := range c.nodes {
					// The sync delay ends here: this flushes all that is dirty.
					for _, key := range []string{"log", "hot"} {
						n.expect(http.StatusNoContent, http.MethodDelete, "/cache/"+key+"?tier=memory", nil)
					}
					stats := n.store.Stats()
					written := stats.DiskWritten - before[i] + uint64(stats.Dirty)
					c.Logf("node %d wrote %d KiB", i, written/kib)
					if written >= 4*mib {
						c.Error("that is 4 MiB or more")
					}
				}
			})
		})
	}
}

func TestControlsAppendsMatchAModel(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) { cfg.Memory.Size = 128 * mib }, func(c *controlsRig) {
		const block, chunk = wire.BlockSize, wire.ChunkSize
		seed := testrun.Seed()
		c.Logf("seed %d", seed)
		random, source := rand.New(rand.NewPCG(seed, 0)), sharedRandomBytes()
		var wander []int
		for range 20 {
			wander = append(wander, random.IntN(1<<random.IntN(20)))
		}
		for i, sizes := range [][]int{
			{0, 0, 1, block - 1, 1, block, 1, block + 1},
			{chunk - 1, 1, 0, block - 1, 1, chunk - block, 1, chunk + block + 1},
			{10, chunk + 1, chunk - 11, chunk},
			wander,
		} {
			if slices.Max(sizes) > mib && raceEnabled() {
				continue
			}
			key, size := fmt.Sprint("log", i), 0
			for _, added := range sizes {
				got, err := c.extend(random.IntN(4), key, source[size:][:added])
				size += added
				if err != nil || got != int64(size) {
					c.Fatalf("%v, at %d: the size is %d: %v", sizes, size, got, err)
				}
				from := max(size-added-2*block, 0)
				if got, err := c.client.Get(testContext(c), key, client.Range(int64(from), -1)); err != nil || !bytes.Equal(got, source[from:size]) {
					c.Fatalf("%v, at %d: other bytes: %v", sizes, size, err)
				}
			}
			c.holds(key, source[:size])
		}
	})
}

// logLine is long enough for a few hundred to fill the tail several times.
func logLine(writer, n int) string {
	return fmt.Sprintf("%d %d %s\n", writer, n, strings.Repeat(".", 500))
}

func TestControlsConcurrentAppendsAppearOnce(t *testing.T) {
	onOneAndThreeNodes(t, nil, func(c *controlsRig) {
		const writers, each = 12, 50
		var running sync.WaitGroup
		var ends [writers][each]int64
		for w := range writers {
			running.Go(func() {
				for n := range each {
					var err error
					ends[w][n], err = c.extend(w, "log", []byte(logLine(w, n)))
					if err != nil {
						c.Error(err)
					}
				}
			})
		}
		running.Wait()
		got, err := c.client.Get(testContext(c), "log")
		if err != nil || bytes.Count(got, []byte("\n")) != writers*each {
			c.Fatalf("%d lines: %v", bytes.Count(got, []byte("\n")), err)
		}
		for w := range writers {
			for n, end := range ends[w] {
				if !bytes.HasSuffix(got[:end], []byte(logLine(w, n))) {
					c.Fatalf("line %d of writer %d does not end at %d, as its reply said", n, w, end)
				}
			}
		}
		c.holds("log", got)
	})
}

// On a lone node a small put is made on the event loop, past the key's lock.
func TestControlsAppendsNeverUndoAPut(t *testing.T) {
	onOneAndThreeNodes(t, nil, func(c *controlsRig) {
		done := make(chan struct{})
		var appenders sync.WaitGroup
		defer appenders.Wait()
		defer close(done)
		for w := range 4 {
			appenders.Go(func() {
				for n := 0; ; n++ {
					if _, err := c.extend(w, "log", []byte(logLine(w, n))); err != nil {
						c.Error(err)
					}
					select {
					case <-done:
						return
					default:
					}
				}
			})
		}
		putter := c.nodes[0].client()
		for i := range 300 {
			head := fmt.Appendf(nil, "put %d\n", i)
			_, err := putter.Put(testContext(c), "log", head)
			got, readErr := putter.Get(testContext(c), "log")
			if err != nil || readErr != nil || !bytes.HasPrefix(got, head) {
				c.Fatalf("after %q the value starts with %.20q: %v, %v", head, got, err, readErr)
			}
			seen := map[string]bool{}
			for line := range strings.Lines(string(got)) {
				if seen[line] {
					c.Fatalf("%.20q is there twice", line)
				}
				seen[line] = true
			}
		}
	})
}

func TestControlsAppendToALostChunk(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) { cfg.Disk.Size, cfg.Memory.Size = 0, 8*mib }, func(c *controlsRig) {
		ctx := testContext(c)
		c.put("log", randomBytes(1, mib))
		evictChunks(c, c.nodes, "log")
		// The tail has room for this, so the chunk is not needed.
		last, err := c.client.Append(ctx, "log", []byte("end"), client.IfPresent())
		if err != nil || last.Size != mib+3 {
			c.Fatalf("a small append: %+v, %v", last, err)
		}
		if _, err := c.client.Append(ctx, "log", make([]byte, wire.BlockSize)); !errors.Is(err, client.ErrConflict) || !strings.Contains(err.Error(), "evicted") {
			c.Errorf("by ELCA: %v", err)
		}
		for _, n := range c.nodes {
			if r := n.expect(http.StatusConflict, http.MethodPost, "/cache/log?append", make([]byte, 100*kib)); !bytes.Contains(r.body, []byte("evicted")) {
				c.Errorf("by HTTP: %s", r.body)
			}
		}
		if got, err := c.client.Get(ctx, "log", client.Range(mib, -1), client.AtVersion(last.Version)); err != nil || string(got) != "end" {
			c.Errorf("the failed appends left %.20q: %v", got, err)
		}
	})
}
