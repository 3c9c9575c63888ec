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
		if withheld := r.tier.Space(0).Withheld(); withheld < 220*mib {
			t.Errorf("%d bytes are withheld", withheld)
		}
		r.fs.SetCapacity(1 << 30)
		r.tier.Maintain(r.ctx)
		if withheld := r.tier.Space(0).Withheld(); withheld != 0 {
			t.Errorf("%d bytes are withheld on a large volume", withheld)
		}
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
	r.fs.Inject(nil)
	if r.tier.Counters().Errors < 20 {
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

func TestFailedSyncOfAStateFileVoidsRecordsOnlyIfItIsLost(t *testing.T) {
	for _, lost := range []bool{false, true} {
		r := newRig(t, 4*mib).open()
		version := r.put("k", 10)
		r.must(r.tier.SaveState(r.ctx, "hints", []byte("saved")))
		r.sync()
		r.must(r.tier.AppendState(r.ctx, "hints", []byte(", appended")))
		if path := r.files("hints")[0]; lost {
			r.flip(path, len(r.readFile(path))-1)
		}
		var syncs atomic.Int32
		r.fs.Inject(func(op faultfs.Op) error { // the file's, and the first of its replacement
			if op.Kind == "sync" && strings.Contains(op.Path, stateSuffix) && syncs.Add(1) <= 2 {
				return syscall.EIO
			}
			return nil
		})
		if err := r.tier.Sync(r.ctx); (err != nil) != lost || (r.tier.Health() != nil) != lost {
			t.Fatalf("lost: %v; error %v, health %v", lost, err, r.tier.Health())
		}
		r.cutPower(1)
		want := "saved, appended"
		if lost {
			version, want = 0, ""
		}
		r.open().want("k", version)
		if got := r.state("hints"); got != want {
			t.Errorf("lost: %v; the state is %q", lost, got)
		}
	}
}

// A file in many pieces takes a block for their list, which this filesystem never needs.
func TestChunksAreChargedWhatTheyTake(t *testing.T) {
	const count, size = 20, 128 * kib
	r := newRig(t, 256*mib).open()
	for i := range count {
		r.putChunk(uint64(1+i), size)
	}
	for range 2 {
		if used := r.tier.Space(0).account.Disk.Used(); used != count*(size+4*kib) {
			t.Errorf("%d bytes are charged", used)
		}
		r.reopen()
	}
}
