package store

import (
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/wire"
)

// audited returns the keys that an audit shows.
func (r *rig) audited() map[string]bool {
	met := map[string]bool{}
	r.must(r.Audit(r.ctx, func(key []byte, _ *wire.Descriptor) error { met[string(key)] = true; return nil }))
	return met
}

func TestAuditMissesNothingThatIsServedLater(t *testing.T) {
	for _, cause := range []error{syscall.EIO, syscall.EMFILE} {
		synctest.Test(t, func(t *testing.T) {
			r, met := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib}), false
			r.put("k", []byte("v"), through)
			r.restart()
			butTheMark(r, func() error { return cause })
			err := r.Audit(r.ctx, func([]byte, *wire.Descriptor) error { met = true; return nil })
			r.fs.Inject(nil)
			r.eventually("the disk is back", func() bool { return r.Health() == nil })
			if served := r.has("k", []byte("v")); met || served != (err != nil) || served != errors.Is(cause, syscall.EMFILE) {
				t.Errorf("after %v: met %v, served %v, error %v", cause, met, served, err)
			}
		})
	}
}

func TestAuditFinishesWhatAFailedOneBegan(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
		r.put("k", []byte("old"), through)
		r.restart()
		err := r.Audit(r.ctx, func(key []byte, _ *wire.Descriptor) error {
			butTheMark(r, func() error { return syscall.EMFILE })
			defer r.fs.Inject(nil)
			_, err := r.Apply(r.ctx, r.Key(key), Change{Mode: back, KeepChunks: true})
			return err
		})
		if !errors.Is(err, syscall.EMFILE) || r.audited()["k"] {
			t.Fatalf("the removal should have been left half done: %v", err)
		}
		r.powerCut(0)
		r.wantMiss("k")
	})
}

func TestAuditShowsWhatAClockCouldBringBack(t *testing.T) {
	bubble(t, func(t *testing.T) {
		r := newRig(t, Options{Memory: 4 * mib, Disk: 8 * mib})
		r.must(r.tryPut("k", []byte("old"), PutOptions{Mode: through, TTL: time.Minute}))
		r.restart()
		r.skew.Add(int64(time.Hour))
		if !r.audited()["k"] {
			t.Error("it passed over an expired value")
		}
	})
}

func TestAuditFinishesAnEvictionThatBrokeOff(t *testing.T) {
	bubble(t, func(t *testing.T) {
		const count, size = 700, 2000
		r := newRig(t, Options{Memory: 4 * mib, Disk: 2 * mib})
		r.fill("k", count, size, back)
		r.restart()
		for i := 1; i < count; i += 2 { // so that the eviction has records to copy
			r.has(name("k", i), filling("k", i, size))
		}
		used, _ := r.fs.Used()
		r.fs.SetCapacity(used)
		if r.tryPut("large", content(1, mib), PutOptions{Mode: through}) == nil {
			t.Fatal("the volume is not full")
		}
		met := r.audited()
		r.fs.SetCapacity(1 << 40)
		r.restart()
		for i := range count {
			if key := name("k", i); !met[key] && r.has(key, filling("k", i, size)) {
				t.Fatalf("%s was not shown, and is served", key)
			}
		}
	})
}
