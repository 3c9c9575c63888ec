package node

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

func TestControlsOneCreateWins(t *testing.T) {
	onOneAndThreeNodes(t, nil, func(c *controlsRig) {
		for round, size := range []int{10, 10, 10, 10, 100 * kib} {
			key, start := fmt.Sprint("lock", round), make(chan struct{})
			var won [50]bool
			var racers sync.WaitGroup
			for i := range won {
				racers.Go(func() {
					data := randomBytes(uint64(i), size)
					<-start
					if i%4 == 3 {
						_, err := c.client.Put(testContext(c), key, data, client.IfAbsent())
						won[i] = err == nil
						if err != nil && !errors.Is(err, client.ErrConflict) {
							c.Error(err)
						}
						return
					}
					r, err := c.node(i).try(http.MethodPut, "/cache/"+key, data, "If-None-Match", "*")
					won[i] = r.status == http.StatusCreated
					if !won[i] && r.status != http.StatusPreconditionFailed {
						c.Errorf("status %d: %s, %v", r.status, r.body, err)
					}
				})
			}
			close(start)
			racers.Wait()
			winner := slices.Index(won[:], true)
			if winner < 0 || slices.Contains(won[winner+1:], true) {
				c.Fatalf("winners: %v", won)
			}
			c.holds(key, randomBytes(uint64(winner), size))
		}
	})
}

func TestControlsConditionsByHTTP(t *testing.T) {
	onOneAndThreeNodes(t, nil, func(c *controlsRig) {
		const failed = http.StatusPreconditionFailed
		for i, w := range []struct {
			method, query string
			status        int
			after         string
		}{
			{http.MethodPut, "", http.StatusCreated, "b"},
			{http.MethodPost, "?append", http.StatusNoContent, "ab"},
			{http.MethodDelete, "", http.StatusNoContent, ""},
			{http.MethodDelete, "?tier=memory", http.StatusNoContent, "a"},
		} {
			for j, n := range c.nodes {
				key := fmt.Sprint(i, "-", j)
				path := "/cache/" + key + w.query
				n.expect(failed, w.method, path, []byte("b"), "If-Match", "*")
				n.expect(http.StatusNotFound, http.MethodGet, "/cache/"+key, nil)
				stale := c.node(j+1).expect(http.StatusCreated, http.MethodPut, "/cache/"+key, nil).header.Get("ETag")
				etag := c.node(j+2).expect(http.StatusCreated, http.MethodPut, "/cache/"+key, []byte("a")).header.Get("ETag")
				for _, condition := range [][]string{
					{"If-Match", stale}, {"If-Match", "W/" + etag}, {"If-Match", `"foreign"`}, {"If-None-Match", "*"}, {"If-None-Match", etag},
				} {
					n.expect(failed, w.method, path, []byte("b"), condition...)
				}
				c.holds(key, []byte("a"))
				n.expect(w.status, w.method, path, []byte("b"), "If-Match", stale+", "+etag, "If-None-Match", stale)
				if w.after == "" {
					c.node(j+1).expect(http.StatusNotFound, http.MethodGet, "/cache/"+key, nil)
				} else {
					c.holds(key, []byte(w.after))
				}
			}
		}
	})
}

func TestControlsConditionsByELCA(t *testing.T) {
	onOneAndThreeNodes(t, nil, func(c *controlsRig) {
		ctx, large := testContext(c), randomBytes(1, wire.ChunkSize+1)
		for key, write := range map[string]func(key string, condition client.WriteOption) error{
			"put":    func(k string, o client.WriteOption) error { _, err := c.client.Put(ctx, k, nil, o); return err },
			"commit": func(k string, o client.WriteOption) error { _, err := c.client.Put(ctx, k, large, o); return err },
			"append": func(k string, o client.WriteOption) error {
				_, err := c.client.Append(ctx, k, []byte("b"), o)
				return err
			},
			"delete": func(k string, o client.WriteOption) error { _, err := c.client.Delete(ctx, k, o); return err },
		} {
			refused := func(what string, condition client.WriteOption) {
				if err := write(key, condition); !errors.Is(err, client.ErrConflict) {
					c.Errorf("%s, %s: %v", key, what, err)
				}
			}
			refused("if present", client.IfPresent())
			stale, current := c.put(key, nil).Version, c.put(key, []byte("a"), client.Mode(client.WriteThrough)).Version
			if _, err := c.client.Evict(ctx, key); err != nil { // a condition must see the disk too
				c.Fatal(err)
			}
			refused("if absent", client.IfAbsent())
			refused("at an older version", client.IfVersion(stale))
			c.holds(key, []byte("a"))
			if err := write(key, client.IfVersion(current)); err != nil {
				c.Errorf("%s at the version: %v", key, err)
			}
			refused("a second time", client.IfVersion(current))
		}
	})
}

func TestControlsWriteModes(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) {
		noBackgroundFlush(cfg)
		cfg.Memory.Size = 256 * mib
		cfg.Pools = []PoolConfig{{Prefix: "memory/", Write: "memory"}, {Prefix: "through/", Write: "through"}}
	}, func(c *controlsRig) {
		ctx, seed := testContext(c), uint64(0)
		for _, pool := range []wire.WriteMode{wire.WriteMemory, wire.WriteBack, wire.WriteThrough} {
			for asked := wire.WriteDefault; asked <= wire.WriteThrough; asked++ {
				mode, headers := pool, []string(nil)
				if asked != wire.WriteDefault {
					mode, headers = asked, []string{"X-ElCache-Write", asked.String()}
				}
				for way := range 3 {
					seed++
					key, data := fmt.Sprint(pool, "/", seed), randomBytes(seed, 100*kib)
					switch way {
					case 0:
						c.put(key, data, client.Mode(asked))
					case 1:
						c.node(int(seed/3)).expect(http.StatusCreated, http.MethodPut, "/cache/"+key, data, headers...)
					default:
						for part := range slices.Chunk(data, 50*kib) {
							if _, err := c.client.Append(ctx, key, part, client.Mode(asked)); err != nil {
								c.Fatal(err)
							}
						}
					}
					var want copyCounts
					got := c.copies(key)
					switch mode {
					case wire.WriteBack: // the second copy of the chunk follows
						want.dirty = 2 * c.replicas()
						eventually(c, key+" is replicated", func() bool { got = c.copies(key); return got.dirty >= want.dirty })
					case wire.WriteThrough:
						want.disk = c.replicas()
					}
					if got.dirty != want.dirty || got.disk != want.disk {
						c.Errorf("pool %v, request %v, way %d: %+v, want %+v", pool, asked, way, got, want)
					}
				}
			}
		}
		c.nodes[0].expect(http.StatusBadRequest, http.MethodPut, "/cache/a", nil, "X-ElCache-Write", "around")
	})
}

func TestControlsTTL(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) {
		cfg.Pools = []PoolConfig{{Prefix: "hour/", TTL: time.Hour}, {Prefix: "brief/", TTL: 50 * time.Millisecond}}
	}, func(c *controlsRig) {
		ctx := testContext(c)
		lives := func(key string, life time.Duration, write func()) {
			c.Helper()
			from := time.Now().Truncate(time.Millisecond)
			write()
			info, err := c.client.Stat(ctx, key)
			if err != nil || info.Expiry.IsZero() != (life == 0) || (life != 0 && (info.Expiry.Before(from.Add(life)) || info.Expiry.After(time.Now().Add(life)))) {
				c.Errorf("%s expires at %v, not in %v: %v", key, info.Expiry, life, err)
			}
		}
		for i, w := range []struct {
			key  string
			ttl  uint32
			life time.Duration
		}{{"a", 0, 0}, {"b", 600, 10 * time.Minute}, {"hour/a", 0, time.Hour}, {"hour/b", 7200, 2 * time.Hour}, {"hour/c", wire.TTLNever, 0}, {"brief/kept", wire.TTLNever, 0}} {
			ttl, header := client.TTL(time.Duration(w.ttl)*time.Second), []string{"X-ElCache-TTL", fmt.Sprint(w.ttl)}
			lives(w.key, w.life, func() { c.put(w.key, []byte("x"), ttl) })
			lives(w.key, w.life, func() { c.put(w.key, make([]byte, 100*kib), ttl) })
			lives(w.key, w.life, func() { c.node(i).expect(http.StatusCreated, http.MethodPut, "/cache/"+w.key, nil, header...) })
			lives(w.key+"+", w.life, func() {
				c.node(i).expect(http.StatusNoContent, http.MethodPost, "/cache/"+w.key+"+?append", nil, header...)
				c.node(i).expect(http.StatusNoContent, http.MethodPost, "/cache/"+w.key+"+?append", nil) // keeps the expiry
			})
		}
		lives("hour/a", time.Minute, func() {
			c.node(1).expect(http.StatusNoContent, http.MethodPost, "/cache/hour/a?append", nil, "X-ElCache-TTL", "60")
		})
		c.put("brief/a", []byte("x"))
		for _, n := range c.nodes {
			eventually(c, "the value expires", func() bool {
				r, err := n.try(http.MethodGet, "/cache/brief/a", nil)
				return err == nil && r.status == http.StatusNotFound
			})
		}
		c.put("brief/a", nil, client.IfAbsent())
		c.holds("brief/kept", nil)
	})
}

// spans returns a value's cached ranges.
func (c *controlsRig) spans(key string, options ...client.ReadOption) (spans []wire.Span) {
	c.Helper()
	_, spans, err := c.client.Check(testContext(c), key, options...)
	if err != nil {
		c.Fatal(err)
	}
	return spans
}

// covers checks that spans hold all of size bytes, in the given state.
func (c *controlsRig) covers(spans []wire.Span, size int, tier wire.Tier, dirty bool) {
	c.Helper()
	at := uint64(0)
	for _, s := range spans {
		if s.Offset != at || s.Dirty != dirty || (s.Tier != tier && (s.Tier != wire.TierPeer || len(c.nodes) == 1)) {
			break
		}
		at += s.Length
	}
	if at != uint64(size) {
		c.Errorf("%+v are not %d bytes in %v, dirty %v", spans, size, tier, dirty)
	}
}

func TestControlsTiers(t *testing.T) {
	onOneAndThreeNodes(t, noBackgroundFlush, func(c *controlsRig) {
		ctx := testContext(c)
		for i, size := range []int{100, mib} {
			for _, mode := range []wire.WriteMode{wire.WriteBack, wire.WriteMemory} {
				key, data := fmt.Sprint(mode, size), randomBytes(uint64(mode), size)
				version, parts := c.put(key, data, client.Mode(mode)).Version, (1+i)*c.replicas()
				c.covers(c.spans(key), size, wire.TierMemory, mode == wire.WriteBack)

				// At once, while the chunk's second copy may still be on its way.
				c.node(i).expect(http.StatusNoContent, http.MethodDelete, "/cache/"+key+"?tier=memory", nil)
				cold := func(after string) {
					c.Helper()
					if got := c.copies(key); got.memory != 0 || got.disk < parts {
						c.Fatalf("%s after %s: %+v, want %d copies on disks alone", key, after, got, parts)
					}
				}
				cold("removal from memory")
				c.covers(c.spans(key), size, wire.TierDisk, false)
				for _, n := range c.nodes {
					var checked struct{ Ranges []struct{ Length int } }
					if err := json.Unmarshal(n.expect(http.StatusOK, http.MethodGet, "/cache/"+key+"?check", nil).body, &checked); err != nil ||
						len(checked.Ranges) != 1 || checked.Ranges[0].Length != size {
						c.Errorf("?check: %+v, %v", checked, err)
					}
					n.expect(http.StatusOK, http.MethodHead, "/cache/"+key, nil)
				}
				cold("lookups")
				for _, n := range c.nodes {
					r := n.expect(http.StatusOK, http.MethodGet, "/cache/"+key, nil, "X-ElCache-No-Promote", "true")
					if tier := r.header.Get("X-ElCache-Tier"); !slices.Equal(r.body, data) || tier == "memory" {
						c.Errorf("%s: %d bytes from %s", key, len(r.body), tier)
					}
				}
				if got, err := c.client.Get(ctx, key, client.NoPromote(), client.AtVersion(version)); err != nil || !slices.Equal(got, data) {
					c.Errorf("%s: %d bytes, %v", key, len(got), err)
				}
				cold("reads that do not promote")

				// A read that goes round a slow owner warms the other one, which a check does not show.
				var spans []wire.Span
				eventually(c, "a read warms the first owner", func() bool {
					if _, err := c.client.Get(ctx, key, client.Range(int64(size-1), 1)); err != nil {
						c.Fatal(err)
					}
					spans = c.spans(key)
					return c.replicas() == 1 || spans[len(spans)-1].Tier == wire.TierMemory
				})
				if last := spans[len(spans)-1]; last.Tier != wire.TierMemory || last.Dirty || last.Length != uint64(min(size, wire.BlockSize)) {
					c.Errorf("%s after a read of its last byte: %+v", key, spans)
				}
				if spans := c.spans(key, client.Range(10, 20)); len(spans) != 1 || spans[0].Offset != 10 || spans[0].Length != 20 {
					c.Errorf("a range of %s: %+v", key, spans)
				}
				if existed, err := c.client.Evict(ctx, key); !existed || err != nil {
					c.Errorf("Evict: %v, %v", existed, err)
				}
				cold("Evict")
				c.holds(key, data)
			}
		}
		if existed, err := c.client.Evict(ctx, "absent"); existed || err != nil {
			c.Errorf("Evict of an absent key: %v, %v", existed, err)
		}
	})
}

func TestControlsRemovalFromMemoryWithoutADiskEvicts(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) { cfg.Disk.Size = 0 }, func(c *controlsRig) {
		for _, size := range []int{10, mib} {
			c.put("a", randomBytes(1, size))
			c.node(size).expect(http.StatusNoContent, http.MethodDelete, "/cache/a?tier=memory", nil)
			for _, n := range c.nodes {
				n.expect(http.StatusNotFound, http.MethodGet, "/cache/a", nil)
			}
		}
	})
}

func TestControlsPoolsAreIsolated(t *testing.T) {
	t.Parallel()
	if raceEnabled() {
		t.Skip("it moves many bytes, with one request at a time")
	}
	for name, pool := range map[string]PoolConfig{"memory": {Memory: 8 * mib}, "disk": {Disk: 16 * mib, Write: "through"}} {
		t.Run(name, func(t *testing.T) {
			onOneAndThreeNodes(t, func(cfg *Config) {
				pool := pool
				pool.Prefix = "kept/"
				cfg.Memory.Size, cfg.Disk.Size, cfg.Pools = 16*mib, 2*pool.Disk, []PoolConfig{pool}
			}, func(c *controlsRig) {
				const values, size = 20, 192 * kib
				for i := range values {
					// The same content comes into the flooded pool first, and is deleted there.
					data := randomBytes(uint64(i+1), size)
					c.put(fmt.Sprint("twin", i), data)
					c.node(i).expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/kept/", i), data)
					c.node(i).expect(http.StatusNoContent, http.MethodDelete, fmt.Sprint("/cache/twin", i), nil)
				}
				flood := 32 * len(c.nodes) / c.replicas() // twice each node's memory
				for i := range flood {
					c.node(i).expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/flood", i), sharedRandomBytes()[i:][:mib])
				}
				// Which values go is the policy's choice.
				gone := 0
				for i := range flood / 2 {
					r, err := c.node(0).try(http.MethodGet, fmt.Sprint("/cache/flood", i), nil)
					if err != nil {
						c.Fatal(err)
					}
					if r.status == http.StatusNotFound {
						gone++
					}
				}
				if gone < flood/8 {
					c.Errorf("only %d of %d values were evicted, so the pool was not under pressure", gone, flood)
				}
				var charged int64
				for _, n := range c.nodes {
					stats := n.stats().Pools[1]
					charged += stats.Memory.UsedBytes + stats.Disk.UsedBytes
				}
				if want := int64(values * size * c.replicas()); charged < want {
					c.Errorf("the pool is charged %d bytes, not %d", charged, want)
				}
				for i := range values {
					c.holds(fmt.Sprint("kept/", i), randomBytes(uint64(i+1), size))
				}
			})
		})
	}
}

func TestControlsPoolMetricsAndList(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) { cfg.Pools = []PoolConfig{{Prefix: "a/"}, {Prefix: "a/b/", Memory: 8 * mib}} }, func(c *controlsRig) {
		ctx := testContext(c)
		var keys []string
		for i := range 30 {
			key := fmt.Sprint([]string{"a/", "a/b/", "a/b/"}[i%3], i)
			c.node(i/3).expect(http.StatusCreated, http.MethodPut, "/cache/"+key, make([]byte, 10))
			c.node(i/3+1).expect(http.StatusOK, http.MethodGet, "/cache/"+key, nil)
			c.node(i/3).expect(http.StatusNotFound, http.MethodGet, "/cache/"+key+"-absent", nil)
			keys = append(keys, key)
		}
		for prefix, count := range map[string]int{"": 0, "a/": 10, "a/b/": 20} {
			for family, want := range map[string]int{"hits": count, "misses": count, "puts": count, "read_bytes": 10 * count, "written_bytes": 10 * count} {
				name, sum := fmt.Sprintf("\nelcache_pool_%s_total{pool=%q} ", family, prefix), 0
				// A node may count a request just after its reply has left.
				eventually(c, strings.TrimSpace(name)+" is counted", func() bool {
					sum = 0
					for _, n := range c.nodes {
						_, rest, _ := strings.Cut(string(n.expect(http.StatusOK, http.MethodGet, "/metrics", nil).body), name)
						line, _, _ := strings.Cut(rest, "\n")
						value, err := strconv.Atoi(line)
						sum += value
						if err != nil {
							c.Fatalf("%s: %v", name, err)
						}
					}
					return sum >= want
				})
				if sum != want {
					c.Errorf("%s adds up to %d, not %d", name, sum, want)
				}
			}
		}

		c.put("other", nil)
		_, deleteErr := c.client.Delete(ctx, keys[0])
		_, evictErr := c.client.Evict(ctx, keys[1])
		list, err := c.client.List(ctx, "a/")
		if err := errors.Join(deleteErr, evictErr, err); err != nil {
			c.Fatal(err)
		}
		slices.Sort(keys[1:])
		if !slices.EqualFunc(list, keys[1:], func(e client.Entry, key string) bool { return e.Key == key && e.Size == 10 }) {
			c.Errorf("List gives %v, not %v", list, keys[1:])
		}
	})
}

func TestControlsValueThatCannotFitEvictsNothing(t *testing.T) {
	onOneAndThreeNodes(t, func(cfg *Config) { cfg.Pools = []PoolConfig{{Prefix: "p/", Memory: 8 * mib, Disk: 8 * mib}} }, func(c *controlsRig) {
		small, large := randomBytes(1, mib), randomBytes(2, 8*mib*len(c.nodes)+1)
		c.put("p/a", small)
		name := filepath.Join(c.TempDir(), "large")
		if err := os.WriteFile(name, large, 0o600); err != nil {
			c.Fatal(err)
		}
		file, err := os.Open(name)
		if err != nil {
			c.Fatal(err)
		}
		defer func() { _ = file.Close() }() // it was only read
		cl := c.nodes[0].client()
		_, fromBytes := cl.Put(testContext(c), "p/a", large)
		_, fromReader := cl.PutFrom(testContext(c), "p/a", bytes.NewReader(large))
		_, fromFile := cl.PutFrom(testContext(c), "p/a", file)
		for _, err := range []error{fromBytes, fromReader, fromFile} {
			if !errors.Is(err, client.ErrTooLarge) {
				c.Errorf("got %v", err)
			}
		}
		c.holds("p/a", small)
	})
}

func TestControlsReadOfSeveralRequestsIsOneHit(t *testing.T) {
	onOneAndThreeNodes(t, nil, func(c *controlsRig) {
		data := randomBytes(1, 2*wire.ChunkSize+10)
		c.put("a", data)
		if got, err := c.nodes[0].client().Get(testContext(c), "a"); err != nil || !bytes.Equal(got, data) {
			c.Fatalf("got %d bytes, %v", len(got), err)
		}
		var hits, read uint64
		// A node may count a request just after its reply has left.
		eventually(c, "the read is counted", func() bool {
			hits, read = 0, 0
			for _, n := range c.nodes {
				s := n.stats()
				hits, read = hits+s.Hits, read+s.BytesRead
			}
			return hits > 0 && read >= uint64(len(data))
		})
		if hits != 1 || read != uint64(len(data)) {
			c.Errorf("%v hits, of %v bytes", hits, read)
		}
	})
}
