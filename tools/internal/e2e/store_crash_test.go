package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

// storeKey is what one key may hold after a kill. A nil value is its removal.
type storeKey struct {
	name    string
	allowed [][]byte // the last acknowledged change, and one that was not
	durable bool     // the last change was an acknowledged put in through mode
}

// change makes a random change, over ELCA or HTTP.
func (k *storeKey) change(d *daemon, c *client.Client, rng *rand.Rand) (err error) {
	mode := []wire.WriteMode{client.WriteMemory, client.WriteBack, client.WriteThrough}[rng.IntN(3)]
	size := 8 + rng.IntN([]int{100, 100, 5 * kib, 64 * kib, 64 * kib, 500 * kib}[rng.IntN(6)])
	if rng.IntN(25) == 0 {
		size += 4 * mib
	}
	value, kind := randomBytes(rng.Uint64(), size), rng.IntN(8)
	switch {
	case kind == 0:
		value = nil
		_, err = c.Delete(d.t.Context(), k.name, client.Mode(mode))
	case kind < 3:
		var r response
		r, err = d.try(http.MethodPut, "/cache/"+k.name, value, "X-ElCache-Write", mode.String())
		if err == nil && r.status != http.StatusCreated {
			err = fmt.Errorf("status %d: %s", r.status, r.body)
		}
	default:
		_, err = c.Put(d.t.Context(), k.name, value, client.Mode(mode))
	}
	k.allowed, k.durable = append(k.allowed, value), false
	if err == nil {
		k.allowed, k.durable = [][]byte{value}, value != nil && mode == client.WriteThrough
	}
	return err
}

// storeWriteUntilKilled kills the node once so many changes are acknowledged.
func storeWriteUntilKilled(t *testing.T, d *daemon, keys []storeKey, seed uint64, changes int64) int64 {
	c := dial(t, d)
	var acked atomic.Int64
	var killed atomic.Bool
	var writers sync.WaitGroup
	enough := make(chan struct{})
	stop := sync.OnceFunc(func() { close(enough) })
	for w := range 4 {
		writers.Go(func() {
			defer stop()
			rng := rand.New(rand.NewPCG(seed, uint64(w)))
			for !killed.Load() {
				if err := keys[4*rng.IntN(len(keys)/4)+w].change(d, c, rng); err != nil {
					if !killed.Load() {
						t.Errorf("before the kill: %v", err)
					}
					return
				}
				if acked.Add(1) >= changes {
					stop()
				}
			}
		})
	}
	<-enough
	killed.Store(true)
	d.kill()
	if err := c.Close(); err != nil {
		t.Error(err)
	}
	writers.Wait()
	return acked.Load()
}

func TestStoreKillLoop(t *testing.T) {
	t.Parallel()
	const diskSize = 128 * mib
	d := startDaemon(t, append(configFile(t, "[disk]\nsync_delay = \"40ms\"\n"), "--disk", fmt.Sprint(diskSize))...)
	seed := testrun.Seed()
	t.Logf("seed %d", seed)
	rng, keys := rand.New(rand.NewPCG(seed, 0)), make([]storeKey, 16)
	for i := range keys {
		keys[i].name = fmt.Sprint("key", i)
	}
	var acked, hits, durable, peak, unaccounted int64
	rounds := scaled(4, 200)
	for round := range rounds {
		acked += storeWriteUntilKilled(t, d, keys, rng.Uint64(), 20+rng.Int64N(100))
		peak = max(peak, diskUsage(t, d.dir))
		if round%10 == 0 {
			run(t, d.cli("fsck", d.dir))
		}
		d.start()
		c := dial(t, d)
		for i := range keys {
			k := &keys[i]
			got, err := c.Get(t.Context(), k.name)
			switch {
			case errors.Is(err, client.ErrNotFound) && !k.durable:
				got = nil
			case err != nil:
				t.Fatalf("round %d: %s is lost: %v", round, k.name, err)
			case !slices.ContainsFunc(k.allowed, func(v []byte) bool { return v != nil && bytes.Equal(v, got) }):
				t.Fatalf("round %d: %s has %d bytes that are wrong or stale", round, k.name, len(got))
			case k.durable:
				durable++
				fallthrough
			default:
				hits++
			}
			k.allowed = [][]byte{got}
		}
		if err := filepath.WalkDir(d.dir, func(path string, _ fs.DirEntry, _ error) error {
			if strings.Contains(path, "chunks") && strings.HasSuffix(path, ".tmp") {
				return fmt.Errorf("%s is left over", path)
			}
			return nil
		}); err != nil {
			t.Fatalf("round %d: %v", round, err)
		}
		unaccounted = max(unaccounted, diskUsage(t, d.dir)-d.stats().Disk.Used)
	}
	d.stop()
	run(t, d.cli("fsck", d.dir))
	t.Logf("%d rounds, %d changes, %d hits of which %d in through mode; du peaked at %d KiB, and at most %d KiB above the node's count",
		rounds, acked, hits, durable, peak/kib, unaccounted/kib)
	if peak > diskSize || unaccounted > 3*mib || hits == 0 {
		t.Error("disk use creeps, or nothing was kept")
	}
}

func TestStoreMemoryPutVoidsAThroughPut(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	sizes := []int{100, 5 * mib}
	for i, size := range sizes {
		for _, key := range []string{"replaced", "kept"} {
			d.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/", key, i), randomBytes(1, size), "X-ElCache-Write", "through")
		}
		d.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/replaced", i), randomBytes(2, size), "X-ElCache-Write", "memory")
	}
	d.kill()
	d.start()
	for i, size := range sizes {
		d.expect(http.StatusNotFound, http.MethodGet, fmt.Sprint("/cache/replaced", i), nil)
		expectValue(d, fmt.Sprint("kept", i), randomBytes(1, size))
	}
}
