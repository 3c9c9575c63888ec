package store

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

func TestRewritesAreAbsorbed(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib})
		before := r.Stats().DiskWritten
		for i := range 500 {
			r.put("small", content(i, 32*kib), back)
			r.put("chunked", content(i, 100*kib), back)
			pass(time.Second / 500)
		}
		pass(time.Second)
		if written := r.Stats().DiskWritten - before; written > 3*140*kib {
			t.Errorf("500 rewrites in one sync delay wrote %d bytes", written)
		}
		r.powerCut(1)
		r.want("small", content(499, 32*kib))
		r.want("chunked", content(499, 100*kib))
	})
}

func TestChangingValueSkipsSweepsButNotTheSyncDelay(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
		r.put("quiet", []byte("v"), back)
		began := time.Now()
		for i := 0; i == 0 || r.entry("busy").Dirty; i++ {
			r.put("busy", content(i, 100), back)
			pass(10 * time.Millisecond)
			if waited := time.Since(began); waited > time.Second || (waited > 250*time.Millisecond && r.entry("quiet").Dirty) {
				t.Fatalf("still dirty after %v", waited)
			}
		}
		if waited := time.Since(began); waited < 500*time.Millisecond {
			t.Errorf("the changing value was written after %v", waited)
		}
	})
}

func TestBackWritesAreSyncedWithinTheDelay(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib})
		for i := range 24 {
			pass(time.Duration(i) * 37 * time.Millisecond)
			value := content(i, []int{100, 100 * kib, 4*mib + 1}[i%3])
			r.put("k", value, back)
			r.put("k", value, back)
			pass(time.Second)
			r.powerCut(uint64(i))
			r.want("k", value)
		}
	})
}

// gate holds up writes to the disk until it is opened.
func (r *rig) gate() (open func()) {
	opened := make(chan struct{})
	r.fs.Inject(func(op faultfs.Op) error {
		if op.Kind == "write" {
			<-opened
		}
		return nil
	})
	return func() { close(opened) }
}

func TestWritersAreSlowedAndNotRefused(t *testing.T) {
	t.Parallel()
	for _, size := range []int{20 * kib, 512 * kib} {
		r := newRig(t, Options{Memory: 8 * mib, Disk: 64 * mib, SyncDelay: time.Hour})
		count, open := 24*mib/size, r.gate()
		var done atomic.Int64
		errs := make(chan error, 1)
		go func() {
			var err error
			for i := 0; i < count && err == nil; i++ {
				err = r.tryPut(name("k", i), filling("k", i, size), PutOptions{})
				done.Add(1)
			}
			errs <- err
		}()
		const limit = 8 * mib * 3 / 10
		r.eventually("the budget is full", func() bool { return r.Stats().Dirty+int64(size)+8*kib > limit })
		if dirty := r.Stats().Dirty; dirty > limit || done.Load() == int64(count) {
			t.Errorf("%d bytes are dirty after %d puts", dirty, done.Load())
		}
		open()
		r.must(<-errs)
		r.restart()
		if n := r.holds("k", count, size); n != count {
			t.Errorf("%d of %d values reached the disk", n, count)
		}
		r.stop()
	}
}

// Whatever the memory, a put ends without waiting for a timed sweep.
func TestWriterDoesNotWaitForTheSyncDelay(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		for memory := 4 * mib; memory <= 5*mib; memory += 64 * kib {
			r := newRig(t, Options{Memory: int64(memory), Disk: 64 * mib, SyncDelay: time.Hour})
			var cancel func()
			r.ctx, cancel = context.WithTimeout(r.ctx, time.Second)
			for i := range 6 {
				r.fill("small", 5, 100<<(i*3/2), back)
			}
			if err := r.tryPut("large", content(1, 4*mib), PutOptions{}); err != nil {
				t.Errorf("with %d KiB: %v", memory/kib, err)
			}
			cancel()
			r.stop()
		}
	})
}

func TestAdmission(t *testing.T) {
	bulky(t)
	bubble(t, func(t *testing.T) {
		const daily, size = 16 * mib, 32 * kib
		r := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib, DailyWrites: daily})
		r.put("replaced", []byte("old"), through)
		r.fill("cold", 100, size, back)
		pass(time.Second)
		r.put("replaced", content(1, size), back)
		r.put("chunked", content(2, 100*kib), back)
		r.put("warm", content(3, size), back)
		r.want("warm", content(3, size))
		r.put("late", content(4, size), back)
		r.put("through", content(5, 5*mib), through)
		pass(time.Second)
		r.want("late", content(4, size)) // a refused value that proves warm gets another chance
		pass(time.Second)
		if refused := r.Stats().WritesRefused; refused < 35 {
			t.Errorf("%d writes were refused", refused)
		}
		r.crash()
		r.wantMiss("replaced")
		r.wantMiss("chunked")
		r.want("warm", content(3, size))
		r.want("late", content(4, size))
		r.want("through", content(5, 5*mib))

		before := r.Stats().DiskWritten
		for hour := range 24 {
			for i := range 40 {
				key := name(name("day", hour)+"/", i)
				r.put(key, content(i, size), back)
				r.want(key, content(i, size))
			}
			pass(time.Second)
			r.skew.Add(int64(time.Hour))
		}
		if written := r.Stats().DiskWritten - before; written > daily || written < daily*3/4 {
			t.Errorf("a day wrote %d bytes of a budget of %d", written, daily)
		}
	})
}

// While a write in through mode waits for the log, a sweep must not refuse it.
func TestThroughWritesIgnoreAdmission(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{Memory: 2 * mib, Disk: 8 * mib, DailyWrites: 1, SyncDelay: time.Millisecond})
	r.fs.Inject(func(faultfs.Op) error { time.Sleep(200 * time.Microsecond); return nil })
	const writers, count, size = 8, 8, 60 * kib
	errs := make(chan error)
	for w := range writers {
		go func() {
			var err error
			for i := w * count; i < (w+1)*count && err == nil; i++ {
				err = r.tryPut(name("k", i), filling("k", i, size), PutOptions{Mode: through})
			}
			errs <- err
		}()
	}
	var err error
	for range writers {
		err = errors.Join(err, <-errs)
	}
	r.must(err)
	r.powerCut(1)
	if n := r.holds("k", writers*count, size); n != writers*count {
		t.Errorf("%d of %d values are there", n, writers*count)
	}
}

func TestCancelledDemoteLosesNothing(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib})
		ctx, cancel := context.WithCancel(r.ctx)
		cancel()
		r.fill("k", 40, 60*kib, back)
		for i := range 40 {
			if err := r.Demote(ctx, r.key(name("k", i))); err != nil && !errors.Is(err, wire.CodeUnavailable) {
				t.Fatal(err)
			}
		}
		synctest.Wait()
		r.restart()
		if n := r.holds("k", 40, 60*kib); n != 40 {
			t.Errorf("%d of 40 values are there", n)
		}
	})
}
