package store

import (
	"bytes"
	"io"
	"math"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// taken returns the bytes that the store has from the system.
func (r *rig) taken() int64 { return blockBytes(r.arena.InUse() + r.arena.Idle()) }

func TestOverwritesTakeNoFreshMemory(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 256 * mib})
		for i := range 40 {
			r.put(name("k", i%2), content(i, 4*mib), inMemory)
			r.want(name("k", i%2), content(i, 4*mib))
		}
		if got := r.taken(); got > 2*4*mib+replacedBytes+6*mib {
			t.Errorf("two values of 4 MiB have taken %d MiB", got/mib)
		}
	})
}

func TestFreedMemoryGoesBack(t *testing.T) {
	bulky(t)
	for _, size := range []int{1000, 33_000, mib} {
		t.Run(name("size=", size), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r, count := newRig(t, Options{Memory: 64 * mib, Shards: 1}), 20*mib/size
				r.SetInCluster(func() bool { return true }) // which takes longest
				r.fill("k", count, size, inMemory)
				r.holds("k", count, size)
				for i := range count {
					if i%10 != 0 {
						r.remove(name("k", i))
					}
				}
				pass(15 * time.Second)
				if got, left := r.taken(), r.holds("k", count, size); got > 5*mib/2 || left != (count+9)/10 {
					t.Errorf("%d of %d values are left, in %d bytes", left, count, got)
				}
			})
		})
	}
}

func TestReplacedChunksStayForWhoeverUsesThem(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r, old := newRig(t, Options{Memory: 128 * mib}), content(1, 12*mib)
		r.put("twin", content(2, mib), inMemory)
		r.put("other twin", content(2, mib), inMemory)
		r.remove("other twin")
		r.put("again", content(3, mib), inMemory)
		r.remove("again")
		r.put("again", content(3, mib), inMemory)
		r.put("k", old, inMemory)
		rd, err := r.Get(r.ctx, []byte("k"), wire.Range{})
		r.must(err)
		got := make([]byte, len(old))
		for i := range 4 {
			r.put("k", content(10+i, 12*mib), inMemory)
			pass(time.Minute)
			_, err = io.ReadFull(rd.Stream(r.ctx), got[i*3*mib:][:3*mib])
			r.must(err)
		}
		r.must(rd.Close())
		pass(15 * time.Second)
		if !bytes.Equal(got, old) || r.taken() > 15*mib {
			t.Errorf("the reader got %s, and %d MiB are still taken", brief(got), r.taken()/mib)
		}
		r.want("twin", content(2, mib))
		r.want("again", content(3, mib))
	})
}

func TestReplacedChunksWaitForAReaderOnAnotherNode(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r, old := newRig(t, Options{Memory: 128 * mib}), content(1, 12*mib)
		r.SetInCluster(func() bool { return true })
		r.put("k", old, inMemory)
		e, k := r.entry("k"), r.key("k")
		for i := range 3 {
			r.put("k", content(10+i, 20*mib), inMemory)
			pass(time.Second)
			rd := k.pool.NewReader(e, localSource{k, e.Version}, false)
			r.must(rd.Select(span(i*4*mib, 4*mib)))
			if got, _, err := r.readAll(rd); err != nil || !bytes.Equal(got, old[i*4*mib:][:4*mib]) {
				t.Fatalf("chunk %d gives %s and error %v", i, brief(got), err)
			}
			pass(5 * time.Second)
		}
	})
}

func TestShrinkingLosesNothingThatTheDiskCanHold(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 48 * mib, Disk: 256 * mib, Shards: 1})
		r.fill("a", 40, mib, back)
		pass(2 * time.Second)
		if limit := r.Fit(-1 << 40); limit != 3*mib || r.taken() > 10*mib || r.Stats().MemoryWithheld != 45*mib {
			t.Errorf("the limit is %d, and %d bytes are taken", limit, r.taken())
		}
		r.put("large", content(1, 20*mib), back)
		r.fill("b", 2000, 5000, back)
		r.want("large", content(1, 20*mib))
		if r.taken() > 24*mib {
			t.Errorf("%d bytes are taken", r.taken())
		}
		if limit := r.Fit(math.MaxInt64); limit != 48*mib {
			t.Errorf("the limit is %d", limit)
		}
		for i := range 40 {
			r.want(name("a", i), filling("a", i, mib))
		}
		if a, b := r.residents("a", 40), r.holds("b", 2000, 5000); a < 38 || b != 2000 {
			t.Errorf("%d values are back in memory, and %d small ones are held", a, b)
		}
	})
}
