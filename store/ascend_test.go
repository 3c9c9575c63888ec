package store

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/wire"
)

func (r *rig) tryAscend(prefix string) (keys []string, whole bool, err error) {
	whole, err = r.Ascend(r.ctx, wire.KeyRange{Prefix: prefix}, func(k Key) (bool, error) {
		_, err := r.Lookup(r.ctx, k, LookupOptions{NoPromote: true})
		if errors.Is(err, wire.CodeNotFound) {
			return false, nil
		}
		keys = append(keys, string(k.Bytes()))
		return true, err
	})
	return keys, whole, err
}

func (r *rig) ascend(prefix string) []string {
	r.t.Helper()
	keys, whole, err := r.tryAscend(prefix)
	if err != nil || !whole {
		r.t.Fatalf("listing %q: whole %v, error %v", prefix, whole, err)
	}
	return keys
}

func TestAscendFollowsBothTiers(t *testing.T) {
	t.Parallel()
	r, random := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib}), rand.New(rand.NewPCG(seedFor(t), 0))
	expires := map[string]bool{}
	for step := range 1500 {
		key := name("k/", random.IntN(100))
		switch choice := random.IntN(100); {
		case choice < 40:
			r.put(key, content(step, 10), wire.WriteBack)
			expires[key] = false
		case choice < 50:
			r.must(r.tryPut(key, nil, PutOptions{TTL: time.Hour}))
			expires[key] = true
		case choice < 70:
			r.remove(key)
			delete(expires, key)
		case choice < 85:
			r.must(r.Demote(r.ctx, r.key(key)))
		case choice < 87:
			r.skew.Add(int64(2 * time.Hour))
			maps.DeleteFunc(expires, func(_ string, soon bool) bool { return soon })
		case choice < 88:
			r.restart()
		case choice < 91:
			r.index.Reset()
		default:
			if got, want := r.ascend("k/"), slices.Sorted(maps.Keys(expires)); !slices.Equal(got, want) {
				t.Fatalf("step %d lists %q, want %q", step, got, want)
			}
		}
	}
}

func TestAscendMissesNoKeyThatMovesDuringItsScan(t *testing.T) {
	t.Parallel()
	const count = 300
	r := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib})
	r.fill("k/", count, 10, wire.WriteBack)
	var mover sync.WaitGroup
	defer mover.Wait()
	done := make(chan struct{})
	defer close(done)
	mover.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-done:
				return
			default:
			}
			err := r.tryPut(name("k/", i%count), nil, PutOptions{})
			err = errors.Join(err, r.demote(name("k/", (i+7)%count)))
			if err != nil {
				t.Error(err)
				return
			}
		}
	})
	for range 50 {
		r.index.Reset()
		if keys := r.ascend("k/"); len(keys) != count {
			t.Fatalf("%d of %d keys are listed", len(keys), count)
		}
	}
}

func TestAscendSaysWhenTheDiskMayHaveMore(t *testing.T) {
	for _, cause := range []error{syscall.EIO, syscall.EMFILE} {
		for _, indexed := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
				r.put("k", []byte("v"), through)
				r.restart()
				if indexed {
					r.ascend("")
				}
				butTheMark(r, func() error { return cause })
				if keys, whole, err := r.tryAscend(""); whole && err == nil {
					t.Errorf("with %v, indexed %v: %q passes for all keys", cause, indexed, keys)
				}
				r.fs.Inject(nil)
				r.eventually("the disk is back", func() bool { return r.Health() == nil })
				if listed := len(r.ascend("")) == 1; listed != r.has("k", []byte("v")) {
					t.Errorf("after %v, indexed %v: listed is %v, unlike a read", cause, indexed, listed)
				}
			})
		}
	}
}

// BenchmarkAscend lists a million keys in pages of 1,000, of which most are only on the disk
// with the smaller memory, and puts new keys with and without the index.
func BenchmarkAscend(b *testing.B) {
	const count = 1_000_000
	key := func(i int) string { return name("data/set/", i%1000) + name("/part-", i) + ".parquet" }
	for _, memory := range []int64{96, 1024} {
		r := newRig(b, Options{Memory: memory * mib, Disk: 4096 * mib, Dir: b.TempDir()})
		for i := range count {
			r.put(key(i), content(i, 100), wire.WriteBack)
		}
		b.Run(name("list/MiB=", int(memory)), func(b *testing.B) {
			for b.Loop() {
				r.index.Reset()
				listed := 0
				for from, full := "", errors.New("the page is full"); ; {
					page := 0
					_, err := r.Ascend(r.ctx, wire.KeyRange{From: from}, func(k Key) (bool, error) {
						if page == 1000 {
							from = string(k.Bytes())
							return false, full
						}
						page++
						_, err := r.Lookup(r.ctx, k, LookupOptions{NoPromote: true})
						return true, err
					})
					listed += page
					if !errors.Is(err, full) {
						r.must(err)
						break
					}
				}
				b.ReportMetric(float64(listed), "keys")
			}
		})
		next := count
		for _, mode := range []string{"plain", "indexed"} {
			b.Run(name("put/"+mode+"/MiB=", int(memory)), func(b *testing.B) {
				r.index.Reset()
				for b.Loop() {
					if mode == "indexed" && !r.index.Active() {
						b.StopTimer()
						r.ascend("data/set/0/")
						b.StartTimer()
					}
					r.put(key(next), content(next, 100), wire.WriteMemory)
					next++
				}
			})
		}
	}
}
