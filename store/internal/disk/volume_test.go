package disk

import (
	"log/slog"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/elcache/elcache/store/internal/vfs/faultfs"
)

func TestTierFitsItsVolume(t *testing.T) {
	for _, size := range []int{50 * kib, 200 * kib} {
		var log strings.Builder
		r, next := newRig(t, 256*mib), 0
		r.opts.Logger = slog.New(slog.NewTextHandler(&log, nil))
		r.fs.SetCapacity(44 * mib)
		r.open()
		// fill puts so many bytes, and wants the newest 3 MiB to be there.
		fill := func(bytes int) (used int64) {
			t.Helper()
			for range bytes / size {
				next++
				r.put(key(next), size)
			}
			for i := next - 3*mib/size; i <= next; i++ {
				r.want(key(i), uint64(i))
			}
			used, _ = r.fs.Used()
			return used
		}
		if used := fill(48 * mib); used < 18*mib || r.tier.Counters().Errors > 0 || !strings.Contains(log.String(), "evicts to fit") {
			t.Fatalf("%d bytes are used, with %d errors. Log: %s", used, r.tier.Counters().Errors, &log)
		}
		r.sync()
		r.fs.SetCapacity(32 * mib) // someone else has taken the rest
		r.maintainUntil("shrunk", func() bool { used, _ := r.fs.Used(); return used < 15*mib && r.tier.Health() == nil })
		fill(4 * mib)
		r.fs.SetCapacity(1 << 30)
		r.tier.Maintain(r.ctx)
		if used := fill(30 * mib); used < 32*mib || !strings.Contains(log.String(), "whole disk tier again") {
			t.Errorf("%d bytes are used. Log: %s", used, &log)
		}
		r.wantSound()
	}
}

func TestVolumeThatIsFilledToTheLastByte(t *testing.T) {
	r := newRig(t, 64*mib).open()
	for i := range 400 {
		r.put(key(i), 50*kib+i%2*50*kib)
	}
	r.sync()
	used, _ := r.fs.Used()
	r.fs.SetCapacity(used)
	if _, err := r.writeChunk(r.tier.Space(0), content(0, mib)); err == nil {
		t.Fatal("the volume is not full")
	}
	r.heal()
	r.want("k", r.put("k", mib))
	r.want(key(399), 400)
	r.want(key(398), 399)
}

func TestPassingErrorsCostOnlyWhatTheyTouch(t *testing.T) {
	r := newRig(t, 32*mib).open()
	for i := range 100 {
		r.put(key(i), 100+i%2*70*kib)
	}
	r.sync()
	var calls atomic.Int32
	r.fs.Inject(func(op faultfs.Op) error {
		if (op.Kind == "read" || op.Kind == "write" || op.Kind == "sync") && calls.Add(1)%7 == 0 {
			return syscall.EIO
		}
		return nil
	})
	for i := range 50 {
		r.put(key(1000+i), 100+i%2*70*kib)
		r.want(key(i), uint64(i+1))
		r.must(r.remove(key(i)))
		r.must(r.tier.Space(0).SyncLog(r.ctx))
		_ = r.tier.Sync(r.ctx) // it fails for a chunk that it has to drop
		r.must(r.tier.Health())
	}
	if r.fs.Inject(nil); r.tier.Counters().Errors < 20 {
		t.Errorf("%d errors were counted", r.tier.Counters().Errors)
	}
	r.cutPower(1)
	r.open()
	for i := range 50 {
		r.want(key(i), 0)
		r.want(key(50+i), uint64(51+i))
	}
}

func TestFailedSyncOfNewRecordsVoidsNothing(t *testing.T) {
	r := newRig(t, 4*mib).open()
	old := r.put("old", 10)
	r.sync()
	fresh := r.put("new", 10)
	r.fs.Inject(failOn("sync /cache/"+logsName, syscall.EIO))
	if r.tier.Sync(r.ctx) == nil {
		t.Fatal("no error")
	}
	r.tier.Maintain(r.ctx)
	r.wantHealth("out of service")
	r.fs.Inject(nil)
	r.heal()
	r.cutPower(1)
	r.open().want("old", old)
	r.want("new", fresh)
}
