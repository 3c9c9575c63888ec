package disk

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

var rounds = flag.Uint64("rounds", 1, "how many times to repeat the seeded tests, with new seeds")

// model says which versions a key may have. 0 is a miss.
type model struct {
	*rig
	rng    *rand.Rand
	keys   []string
	wasCut bool
	// Each list starts with the acknowledged version, and goes on with later tries.
	afterKill, afterCut map[string][]uint64
	// kept has the versions that were synced and have not been touched since.
	kept map[string]uint64
}

func newModel(r *rig, rng *rand.Rand, keys int) *model {
	m := &model{rig: r, rng: rng, afterKill: map[string][]uint64{}, afterCut: map[string][]uint64{}, kept: map[string]uint64{}}
	for i := range keys {
		m.keys = append(m.keys, []string{"", "a/", "a/b/"}[i%3]+key(i))
	}
	return m
}

func (m *model) size(large int) int {
	switch n := m.rng.IntN(20); {
	case n == 0:
		return wire.BlockSize + 1 + m.rng.IntN(large)
	case n < 8:
		return m.rng.IntN(24 * kib)
	}
	return m.rng.IntN(300)
}

// change puts or deletes a random key.
func (m *model) change(large int) error {
	k, through := m.keys[m.rng.IntN(len(m.keys))], m.rng.IntN(3) == 0
	delete(m.kept, k)
	var version uint64
	var err error
	if m.rng.IntN(5) == 0 {
		err = m.remove(k)
		if err == nil && through {
			err = m.space(k).SyncLog(m.ctx)
		}
	} else {
		version = m.version.Add(1)
		err = m.write(k, version, m.size(large), 0, through)
	}
	m.afterKill[k], m.afterCut[k] = append(m.afterKill[k], version), append(m.afterCut[k], version)
	if err == nil {
		m.afterKill[k] = []uint64{version}
		if through {
			m.afterCut[k], m.kept[k] = []uint64{version}, version
		}
	}
	return err
}

// step does one random thing.
func (m *model) step(large int) error {
	switch n := m.rng.IntN(20); {
	case n == 0:
		m.tier.Maintain(m.ctx)
		return nil
	case n == 1:
		return m.tier.Sync(m.ctx)
	case n < 4:
		k := m.keys[m.rng.IntN(len(m.keys))]
		m.space(k).Use(hashOf(k))
		got, err := m.read(k)
		if got != 0 && !slices.Contains(m.afterKill[k], got) {
			m.Fatalf("%s has the stale version %d, want one of %d", k, got, m.afterKill[k])
		}
		return err
	}
	return m.change(large)
}

// verify checks every key against allowed, and goes on from what it finds.
func (m *model) verify(when string, allowed map[string][]uint64, mustKeep bool) {
	m.Helper()
	for _, k := range m.keys {
		got := m.get(k)
		if got != 0 && !slices.Contains(allowed[k], got) {
			m.Fatalf("%s: %s has the stale version %d, want one of %d", when, k, got, allowed[k])
		}
		if got > m.tier.MaxVersion() && !strings.HasPrefix(when, "live") {
			m.Fatalf("%s: version %d is above MaxVersion %d", when, got, m.tier.MaxVersion())
		}
		if want, ok := m.kept[k]; ok && mustKeep && got != want {
			m.Fatalf("%s: %s has version %d, but %d was synced", when, k, got, want)
		}
		if got == 0 {
			delete(m.kept, k)
		} else {
			m.afterKill[k] = []uint64{got}
		}
	}
}

// keepAll says that a clean stop follows.
func (m *model) keepAll() {
	for k, versions := range m.afterKill {
		if len(versions) == 1 && m.get(k) == versions[0] {
			m.kept[k], m.afterCut[k] = versions[0], slices.Clone(versions)
		}
	}
}

// checkFiles allows only the chunks that an earlier power cut may have torn.
func (m *model) checkFiles() {
	report, err := CheckFS(m.fs, m.opts.Dir)
	m.must(err)
	for _, problem := range report.Problems {
		if !m.wasCut || !strings.Contains(problem, chunksName) {
			m.Fatal(problem)
		}
	}
}

func (m *model) choosePools(size int64) {
	m.opts.Spaces, m.opts.Shards = m.opts.Spaces[:1], 1+m.rng.IntN(5)
	for _, prefix := range []string{"a/", "a/b/"} {
		if m.rng.IntN(2) == 0 {
			m.addPool(prefix, size)
		}
	}
	m.opts.Routing = []string{"", "longest prefix"}[m.rng.IntN(2)]
}

func TestAgreesWithModel(t *testing.T) {
	for seed := range 2 * *rounds {
		roomy := seed%2 == 0
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			size := map[bool]int64{true: 24 * mib, false: mib}[roomy]
			m := newModel(newRig(t, size).open(), seeded(t, seed), 240)
			for round := range 16 / min(stride, 4) {
				for range 150 {
					if err := m.step(60 * kib); !errors.Is(err, ErrGone) || roomy {
						m.must(err)
					}
				}
				m.withPolicy(policies[round%len(policies)]) // for the next start
				allowed := m.afterKill
				m.verify("live", allowed, roomy)
				switch m.rng.IntN(3) {
				case 0:
					m.keepAll()
					m.close()
					m.checkFiles()
				case 1:
					m.kill()
				default:
					m.cutPower(m.rng.Uint64())
					allowed, m.wasCut = m.afterCut, true
				}
				m.choosePools(size)
				m.open()
				m.verify("restarted", allowed, roomy)
			}
		})
	}
}

// everyStep runs a short workload over and over, with the fault at each
// operation in turn. The log has rolled over and compacts throughout.
func everyStep(t *testing.T, seed uint64, run func(m *model, n int) (reached bool)) {
	base := newRig(t, 3*mib).open()
	start := newModel(base, seeded(t, seed), 12)
	for range 40 {
		base.must(start.change(kib))
	}
	start.keepAll()
	base.close()
	files := base.snapshot()
	for n, reached := 1+int(seed)%stride, true; reached; n += stride {
		base.restore(files)
		m := newModel(base, rand.New(rand.NewPCG(seed, 2)), 12)
		for k, version := range start.kept {
			m.kept[k], m.afterKill[k], m.afterCut[k] = version, []uint64{version}, []uint64{version}
		}
		reached = run(m, n)
		if !reached && n < 100 {
			t.Fatalf("the workload has only %d operations", n)
		}
	}
}

// work stops at the first failure.
func (m *model) work() {
	for i := 0; i < 45 && m.step(kib) == nil; i++ {
		if i%15 == 14 {
			m.tier.Maintain(m.ctx)
		}
	}
}

func TestCrashAtEveryStep(t *testing.T) {
	t.Parallel()
	for seed := range 2 * *rounds {
		cut := seed%2 == 1
		everyStep(t, seed, func(m *model, n int) bool {
			m.withPolicy(policies[n%len(policies)]).fs.KillAt(n)
			if m.tryOpen() == nil {
				m.work()
			}
			m.abandon()
			reached, allowed := m.fs.Killed(), m.afterKill
			// The first recovery is cut short too.
			for i := range 2 {
				m.kill()
				if cut {
					m.cutPower(uint64(2*n+i) + seed<<32)
					allowed = m.afterCut
				}
				if i == 0 {
					m.fs.KillAt(1 + n*7%60)
					_ = m.tryOpen() // whether it gets through depends on n
				}
			}
			m.open()
			m.verify(fmt.Sprintf("seed %d, crash at %d", seed, n), allowed, true)
			if c := m.tier.Counters().Corruptions; c > 0 && !cut {
				t.Fatalf("seed %d: a kill at %d passed for %d corruptions", seed, n, c)
			}
			if left := m.files("tmp"); len(left) > 0 {
				t.Fatalf("left over: %q", left)
			}
			return reached
		})
	}
}

func TestFailureAtEveryStep(t *testing.T) {
	t.Parallel()
	for seed := range 2 * *rounds {
		cause := []error{syscall.EIO, syscall.ENOSPC}[seed%2]
		everyStep(t, seed, func(m *model, n int) bool {
			var ops atomic.Int32
			m.fs.Inject(func(faultfs.Op) error {
				if i := int(ops.Add(1)); i >= n && i <= n+n%5 {
					return cause
				}
				return nil
			})
			when := fmt.Sprintf("live, seed %d, %v at %d", seed, cause, n)
			if m.tryOpen() == nil {
				m.work()
				for range 5 {
					_ = m.change(kib) // the model knows which of them were acknowledged
				}
			}
			m.fs.Inject(nil)
			if m.tier != nil && n%4 < 2 {
				m.heal()
				m.verify(when, m.afterKill, false)
				m.must(m.change(kib))
			}
			m.kill()
			m.open()
			m.verify(when, m.afterKill, false)
			return int(ops.Load()) >= n
		})
	}
}

func TestConcurrentUse(t *testing.T) {
	r := newRig(t, 2*mib).onRealDisk().open()
	var workers, background sync.WaitGroup
	var stop atomic.Bool
	background.Go(func() {
		for !stop.Load() {
			r.tier.Maintain(r.ctx)
			if err := errors.Join(r.tier.Sync(r.ctx), r.tier.Space(0).Scan(r.ctx, func(_, _ []byte) error { return nil })); err != nil {
				t.Error(err)
			}
		}
	})
	latest := make([]atomic.Uint64, 160)
	for w := range 4 {
		rng := seeded(t, uint64(w))
		workers.Go(func() {
			for range 300 * *rounds {
				mine, other := rng.IntN(40)*4+w, rng.IntN(len(latest))
				version, size := r.version.Add(1), []int{100, 9 * kib, 30 * kib, 70 * kib}[rng.IntN(4)]
				err := r.write(key(mine), version, size, 0, false)
				latest[mine].Store(version)
				least := latest[other].Load()
				got, readErr := r.read(key(other))
				if err != nil || readErr != nil || (got != 0 && got < least) {
					t.Errorf("write: %v; read: %v, version %d after %d", err, readErr, got, least)
					return
				}
			}
		})
	}
	workers.Wait()
	stop.Store(true)
	background.Wait()
	if c := r.tier.Counters(); c.Corruptions+c.Errors > 0 || c.Evictions == 0 {
		t.Errorf("counters: %+v", c)
	}
	r.wantSound()
}
