package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// history holds what a key may have after a crash. A nil value is its removal.
type history struct {
	afterKill, afterCut [][]byte
	mode                wire.WriteMode // of the last change
	durable             bool           // the last change is a put that is on the disk
}

// crashScript makes changes until the process is dead, and reports whether it was.
func crashScript(r *rig, seed uint64, steps int, keys map[string]*history) bool {
	rng := rand.New(rand.NewPCG(seed, 0))
	if err := r.tryStart(); err != nil && !r.fs.Killed() {
		r.must(err)
	}
	for step := 0; step < steps && !r.fs.Killed(); step++ {
		if step%15 == 14 {
			pass(r.opts.SyncDelay)
			if r.fs.Killed() {
				break
			}
			for _, h := range keys {
				h.afterCut, h.durable = slices.Clone(h.afterKill), h.afterKill[0] != nil && h.mode != inMemory
			}
			continue
		}
		key, mode := name([]string{"k", "pool/"}[rng.IntN(2)], rng.IntN(4)), modes[rng.IntN(3)]
		value := content(step, []int{20, 900, 40 * kib, 60 * kib, 100 * kib, 250 * kib}[rng.IntN(6)])
		var err error
		if rng.IntN(6) == 0 {
			value = nil
			_, err = r.Apply(r.ctx, r.key(key), Change{Mode: mode})
		} else {
			err = r.tryPut(key, value, PutOptions{Mode: mode})
		}
		if keys[key] == nil {
			keys[key] = new(history)
		}
		h := keys[key]
		h.afterKill, h.afterCut, h.durable = append(h.afterKill, value), append(h.afterCut, value), false
		if r.fs.Killed() {
			break
		}
		r.must(err)
		h.afterKill, h.mode = [][]byte{value}, mode
		if mode == through {
			h.afterCut, h.durable = [][]byte{value}, value != nil
		}
	}
	if !r.fs.Killed() {
		s := r.Store
		r.Store = nil
		if err := s.Close(); !r.fs.Killed() {
			r.must(err)
		}
	}
	return r.fs.Killed()
}

func TestCrashAtEveryStep(t *testing.T) {
	bulky(t)
	t.Parallel()
	for room, disk := range map[string]int64{"roomy": 32 * mib, "tight": mib} {
		for _, fault := range []string{"kill", "power cut"} {
			t.Run(room+"/"+fault, func(t *testing.T) {
				bubble(t, func(t *testing.T) {
					seed, at := seedFor(t), 1
					for killed := true; killed; at++ {
						policy := Policy{Name: policies[(at+int(seed%64))%len(policies)]}
						r := prepare(t, Options{Memory: 4 * mib, Disk: 2 * disk, DiskPolicy: policy, Pools: []PoolOptions{{Prefix: "pool/", Disk: disk}}})
						keys := map[string]*history{}
						r.fs.KillAt(at)
						killed = crashScript(r, seed, 40, keys)
						if fault == "kill" {
							r.crash()
						} else {
							r.powerCut(seed + uint64(at))
						}
						for key, h := range keys {
							if err := h.check(r, key, fault == "kill", room == "roomy"); err != nil {
								t.Fatalf("after operation %d, %s %v", at, key, err)
							}
						}
						r.stop()
						r.fs = nil // the cleanup keeps the rig
						r.o.fs = nil
					}
					t.Logf("%d operations", at)
					if at < 100 {
						t.Error("the script hardly used the disk")
					}
				})
			})
		}
	}
}

func (h *history) check(r *rig, key string, killed, roomy bool) error {
	allowed := h.afterCut
	if killed {
		allowed = h.afterKill
	}
	switch got, _, err := r.get(key, wire.Range{}); {
	case errors.Is(err, wire.CodeNotFound) && (!h.durable || !roomy):
	case err != nil:
		return fmt.Errorf("is lost: %w", err)
	case !slices.ContainsFunc(allowed, func(v []byte) bool { return v != nil && bytes.Equal(v, got) }):
		return fmt.Errorf("is wrong or stale: %s", brief(got))
	}
	return nil
}

// A replica may acknowledge a change while the one that beat it is still waiting.
func TestSupersededChangeKeepsItsPromises(t *testing.T) {
	bubble(t, func(t *testing.T) {
		for _, mode := range modes {
			r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib, SyncDelay: time.Hour})
			r.put("k", []byte("oldest"), through)
			k := r.key("k")
			older := r.NextVersion(k)
			if _, receipt, ok := r.TryApply(k, Change{Descriptor: small([]byte("newest")), Mode: back}, r.o.Now()); !ok || receipt.Empty() {
				t.Fatal("the newest write has nothing to wait for")
			}
			_, err := r.Apply(r.ctx, k, Change{Descriptor: small([]byte("older")), Version: older, Mode: mode})
			r.must(err)
			r.want("k", []byte("newest"))
			r.crash()
			if !r.has("k", []byte("newest")) && mode == through {
				t.Error("the key is lost after a write in through mode")
			}
		}
	})
}

func TestRunWithoutDiskLeavesNothingStale(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
	r.put("k", []byte("old"), through)
	r.o.Disk = 0
	r.restart()
	r.put("k", []byte("new"), through)
	r.o.Disk = 8 * mib
	r.restart()
	r.wantMiss("k")
}

func TestRunWithoutDiskWaitsForTheLastOneToStop(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
	r.put("k", []byte("old"), through)
	next, err := Open(Options{Memory: 4 * mib, Dir: r.o.Dir, Cluster: r.o.Cluster, fs: r.fs})
	r.must(err)
	r.stop()
	r.must(next.Close())
	r.start()
	r.wantMiss("k")
}
