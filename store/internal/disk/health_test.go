package disk

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/store/internal/vfs/faultfs"
)

func (r *rig) wantHealth(part string) {
	r.Helper()
	if err := r.tier.Health(); err == nil || !strings.Contains(err.Error(), part) || r.tier.Space(0).Usable() {
		r.Fatalf("health is %v, want %q", err, part)
	}
}

func failOn(part string, err error) func(faultfs.Op) error {
	return func(op faultfs.Op) error {
		if strings.Contains(op.Kind+" "+op.Path, part) {
			return err
		}
		return nil
	}
}

func TestFullDiskKeepsReadsAndInvalidations(t *testing.T) {
	r := newRig(t, 16*mib).open()
	r.fill(600, 100, 0)
	r.sync()
	used, _ := r.fs.Used()
	r.fs.SetCapacity(used)
	if _, err := r.writeChunk(r.tier.Space(0), content(1, mib)); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v", err)
	}
	for i := range 500 {
		r.must(r.remove(key(i)))
		r.tier.Maintain(r.ctx)
	}
	r.wantHealth("full")
	r.want(key(599), 600)
	r.sync()
	r.kill()
	r.open().wantHealth("full")
	r.want(key(0), 0)
	r.want(key(599), 600)

	r.fs.SetCapacity(1 << 30)
	r.heal()
	r.want("k", r.put("k", mib))
	r.want(key(599), 600)
	r.wantSound()
}

func TestMarkStandsInForInvalidation(t *testing.T) {
	for _, crash := range []bool{true, false} {
		r := newRig(t, 4*mib).open()
		r.put("k", 100*kib)
		r.must(r.tier.SaveState(r.ctx, "id", []byte("x")))
		r.sync()
		r.fs.Inject(failOn(logsName, syscall.EIO))
		r.must(r.remove("k"))
		r.must(r.tier.AppendState(r.ctx, "id", []byte("y")))
		r.tier.Maintain(r.ctx)
		r.wantHealth("input/output error")
		if crash {
			r.cutPower(1)
			r.open()
		} else {
			r.fs.Inject(nil)
			r.heal()
			if r.tier.StateEpoch() != 1 {
				t.Errorf("epoch %d", r.tier.StateEpoch())
			}
		}
		r.want("k", 0)
		if data, err := r.tier.LoadState("id"); data != nil || err != nil || r.tier.Space(0).ChunkCount() != 1 {
			t.Errorf("state %q, %v; %d chunks", data, err, r.tier.Space(0).ChunkCount())
		}
		version := r.put("new", 10)
		r.reopen()
		r.want("new", version)
	}
}

func TestInvalidationFailsIfTheMarkDoes(t *testing.T) {
	r := newRig(t, 4*mib).open()
	r.put("k", 10)
	other := r.put("other", 10)
	r.sync()
	r.fs.Fail(syscall.EIO)
	for range 2 {
		if err := r.remove("k"); !errors.Is(err, syscall.EIO) {
			t.Fatalf("got %v", err)
		}
	}
	r.must(r.remove("never stored"))
	r.fs.Fail(nil)
	r.heal()
	r.must(r.remove("k"))
	r.kill()
	r.open().want("k", 0)
	r.want("other", other)
}

func TestFailedSyncVoidsTheLog(t *testing.T) {
	for _, cause := range []error{syscall.EIO, syscall.ENOSPC} {
		r := newRig(t, 4*mib).open()
		r.put("k", 10)
		r.sync()
		r.must(r.remove("k"))
		r.fs.Inject(failOn("sync /cache/"+logsName, cause))
		if r.tier.Sync(r.ctx) == nil {
			t.Fatal("no error")
		}
		r.wantHealth("out of service")
		r.tier.Maintain(r.ctx)
		r.cutPower(0)
		r.open().want("k", 0)
	}
}

func TestNoFileDescriptorsIsNoFailure(t *testing.T) {
	r := newRig(t, 4*mib).open()
	version := r.put("k", 100*kib)
	r.sync()
	r.fs.Inject(failOn("open", syscall.EMFILE))
	for range 10 {
		r.put("more than a region", 20*kib)
	}
	if _, err := r.read("k"); !errors.Is(err, syscall.EMFILE) || r.tier.Health() != nil {
		t.Fatalf("got %v; health: %v", err, r.tier.Health())
	}
	r.fs.Inject(nil)
	r.want("k", version)
}

func TestNoFileDescriptorsCostsNoRecords(t *testing.T) {
	r := newRig(t, 4*mib).open()
	r.put("k", 10)
	kept := r.put("kept", 10)
	r.reopen() // so that the next write needs a new region
	r.fs.Inject(failOn("open", syscall.EMFILE))
	for _, err := range []error{r.remove("k"), r.tier.SaveState(r.ctx, "id", []byte("x")), r.tier.AppendState(r.ctx, "id", []byte("x"))} {
		if !errors.Is(err, syscall.EMFILE) {
			t.Errorf("got %v", err)
		}
	}
	r.fs.Inject(nil)
	r.must(r.remove("k"))
	r.kill()
	r.open().want("k", 0)
	r.want("kept", kept)
}

func TestPausedProcessDoesNotBlameTheDisk(t *testing.T) {
	r := newRig(t, 4*mib)
	r.opts.Timeout = 2 * time.Second
	r.open().put("k", 10)
	r.sync()
	pause := sync.OnceValue(func() error {
		defer time.Sleep(50 * time.Millisecond) // so that the timers come first
		return exec.Command("sh", "-c", "kill -STOP $PPID; sleep 2; kill -CONT $PPID").Run()
	})
	r.fs.Inject(func(faultfs.Op) error { return pause() })
	if err := errors.Join(r.remove("k"), r.tier.Health()); err != nil {
		t.Error(err)
	}
}

func TestHungDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 16*mib).open()
		r.put("k", 10)
		kept := r.put("kept", 100*kib)
		r.sync()
		s, idle := r.tier.Space(0), r.opts.Arena.InUse()
		loc, _ := s.Locate(hashOf("kept"))
		resume, began := r.fs.Hang(), time.Now()
		var wg sync.WaitGroup
		fails := func(op func() error) {
			wg.Go(func() {
				if op() == nil {
					t.Error("no error")
				}
			})
		}
		fails(func() error { _, _, err := s.Read(r.ctx, loc); return err })
		fails(func() error { return r.remove("k") })
		for i := range 2 * ioSlots {
			fails(func() error { _, err := r.writeChunk(s, content(uint64(i), 100)); return err })
		}
		wg.Wait()
		r.wantHealth("hung")
		r.tier.Maintain(r.ctx)
		if r.tier.Sync(r.ctx) == nil || r.remove("k") == nil || time.Since(began) > defaultTimeout {
			t.Errorf("a call passed, or they took %v", time.Since(began))
		}
		if pinned := r.opts.Arena.InUse() - idle; pinned < ioSlots-1 || pinned > ioSlots+2 {
			t.Errorf("%d blocks are pinned", pinned)
		}
		resume()
		r.heal()
		r.want("k", 0)
		if got := r.get("kept"); got != kept && r.tier.StateEpoch() == 0 {
			t.Error("a value was lost, though the log was not voided")
		}
		r.wantSound()
	})
}

func TestHangIsNoticedAfterTheCallerLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 4*mib).open()
		r.put("k", 10)
		resume := r.fs.Hang()
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		if err := r.tier.Space(0).SyncLog(ctx); !errors.Is(err, context.DeadlineExceeded) || r.tier.Health() != nil {
			t.Errorf("got %v; health: %v", err, r.tier.Health())
		}
		time.Sleep(defaultTimeout)
		r.wantHealth("hung")
		if err := r.tier.Close(); err == nil || r.opts.Arena.InUse() != 0 {
			t.Errorf("Close: %v, with %d blocks in use", err, r.opts.Arena.InUse())
		}
		if r.remove("k") == nil {
			t.Error("a closed tier acknowledged an invalidation")
		}
		resume()
		synctest.Wait()
		r.open()
	})
}

func TestVanishedDirectory(t *testing.T) {
	for _, part := range []string{"", logsName, chunksName, markerName} {
		r := newRig(t, 4*mib).onRealDisk().open()
		r.put("k", 100*kib)
		r.sync()
		r.must(os.RemoveAll(r.opts.path(part)))
		r.tier.Maintain(r.ctx)
		r.wantHealth("vanished")
		r.must(r.remove("k"))
		r.heal()
		version := r.put("new", 100*kib)
		if s := r.tier.Space(0); s.ChunkCount() != len(r.files(chunksName)) {
			t.Errorf("without %q: %d chunks are indexed, of %q", part, s.ChunkCount(), r.files(chunksName))
		}
		r.wantSound()
		r.open().want("k", 0)
		r.want("new", version)
	}
}

func TestDirectoryThatComesBackIsNotStale(t *testing.T) {
	r := newRig(t, 4*mib).onRealDisk().open()
	r.put("k", 10)
	r.sync()
	away := r.opts.Dir + ".away"
	r.must(os.Rename(r.opts.Dir, away))
	r.tier.Maintain(r.ctx)
	r.heal()
	r.put("k", 10)
	r.close()
	r.must(errors.Join(os.RemoveAll(r.opts.Dir), os.Rename(away, r.opts.Dir)))
	r.open().want("k", 0)
}

func TestSyncRemovalsNeedsRoomOnlyForTombstones(t *testing.T) {
	r := newRig(t, 4*mib).open()
	r.put("k", 10)
	r.sync()
	r.put("unwritten", 20*kib)
	r.fs.Inject(failOn("write /cache/"+logsName, syscall.ENOSPC))
	r.must(r.tier.Space(0).SyncRemovals(r.ctx))
	r.tier.Space(0).Invalidate(hashOf("k"))
	if err := r.tier.Space(0).SyncRemovals(r.ctx); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v", err)
	}
}
