package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
)

func diskUsage(t *testing.T, dir string) (size int64) {
	t.Helper()
	out, err := exec.Command(need(t, "du"), "-sk", dir).Output() // it fails, but counts, if a file goes meanwhile
	if _, scanErr := fmt.Sscan(string(out), &size); scanErr != nil {
		t.Fatalf("du: %v", errors.Join(err, scanErr))
	}
	return size * kib
}

func expectValue(d *daemon, key string, value []byte) {
	d.t.Helper()
	if got := d.expect(http.StatusOK, http.MethodGet, "/cache/"+key, nil).body; !bytes.Equal(got, value) {
		d.t.Fatalf("%s has %d bytes that are not the %d last put", key, len(got), len(value))
	}
}

func TestStoreStaysWithinDiskSize(t *testing.T) {
	t.Parallel()
	size := scaled[int64](24*mib, 256*mib)
	d := startDaemon(t, "--disk", fmt.Sprint(size))
	c := dial(t, d)
	ctx, enough := context.WithCancel(t.Context())
	defer enough()
	var writers errgroup.Group
	for w, length := range []int{int(size / 5), 70 * kib, 20 * kib, 100, 100, 100} {
		writers.Go(func() error {
			defer enough()
			for i := 0; ctx.Err() == nil; i++ {
				if _, err := c.Put(t.Context(), fmt.Sprint(w, "/", i), randomBytes(uint64(i<<8|w), length+i%100)); err != nil {
					// The other writers can push a huge value's first chunk out before its last is in.
					if w != 0 || !errors.Is(err, client.ErrTooLarge) {
						return err
					}
				}
			}
			return nil
		})
	}
	var peak, samples int64
	for ; ctx.Err() == nil && d.stats().Disk.Written < 5*size; samples++ {
		// du is no snapshot: it could count both a file and the one that takes its place.
		d.signal(syscall.SIGSTOP)
		peak = max(peak, diskUsage(t, d.dir))
		d.signal(syscall.SIGCONT)
		time.Sleep(20 * time.Millisecond)
	}
	enough()
	if err := writers.Wait(); err != nil {
		t.Fatal(err)
	}
	entries := d.stats().Disk.Entries
	d.stop()
	peak = max(peak, diskUsage(t, d.dir))
	t.Logf("du peaked at %d of %d KiB in %d samples, with %d entries at the end", peak/kib, size/kib, samples, entries)
	if peak > size || peak < size*2/3 {
		t.Error("the directory outgrew its budget, or left much of it unused")
	}
	run(t, d.cli("fsck", d.dir))
}

// storeMount mounts a new filesystem on a new directory, or skips the test.
func storeMount(t *testing.T, args ...string) string {
	dir := t.TempDir()
	if out, err := exec.Command(need(t, "mount"), append(args, "none", dir)...).CombinedOutput(); err != nil {
		t.Skipf("mounting is not allowed here: %v: %s", err, out)
	}
	t.Cleanup(func() { run(t, exec.Command("umount", "-l", dir)) })
	return dir
}

func TestStoreVolumeFilledFromOutside(t *testing.T) {
	t.Parallel()
	volume := storeMount(t, "-t", "tmpfs", "-o", "size=48m")
	d := newDaemon(t, "--disk", "32MiB")
	d.dir = filepath.Join(volume, "cache")
	d.start()
	const count = 300
	value := func(i, round int) []byte {
		return randomBytes(uint64(i<<8|round), []int{100 * kib, 100, 5 * kib}[min(i%10, 2)])
	}
	putAll := func(round int, mode string) {
		for i := range count {
			d.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/", i), value(i, round), "X-ElCache-Write", mode)
		}
	}
	health := func() string { return string(d.expect(http.StatusOK, http.MethodGet, "/health", nil).body) }
	short := func() bool {
		log := d.logged()
		return strings.LastIndex(log, "the volume has less room") > strings.LastIndex(log, "room for the whole disk tier again")
	}
	filler := filepath.Join(volume, "filler")
	fill := func() {
		if err := os.WriteFile(filler, make([]byte, 48*mib), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the volume: %v", err)
		}
	}
	makeRoom := func() {
		if err := os.Remove(filler); err != nil {
			t.Fatal(err)
		}
		eventually(t, "writes resume", func() bool {
			return strings.HasPrefix(health(), "ok") && !short() && d.stats().Disk.Withheld == 0
		})
	}
	// An empty tier has nothing to evict.
	fill()
	d.expect(http.StatusServiceUnavailable, http.MethodPut, "/cache/through", randomBytes(1, mib), "X-ElCache-Write", "through")
	makeRoom()
	for round, ending := range []string{"room is made", "kill -9"} {
		d.expect(http.StatusCreated, http.MethodPut, "/cache/evicted", randomBytes(uint64(2+round), 18*mib), "X-ElCache-Write", "through")
		putAll(2*round, "through")
		d.expect(http.StatusCreated, http.MethodPut, "/cache/deleted", []byte("v"), "X-ElCache-Write", "through")
		fill()
		putAll(2*round+1, "back")
		d.expect(http.StatusNoContent, http.MethodDelete, "/cache/deleted", nil)
		eventually(t, "the log says that the volume is short of room", short)
		eventually(t, "the tier has evicted to fit", func() bool {
			s := d.stats().Disk
			return s.Withheld > 0 && s.Used+s.Withheld <= 32*mib && strings.HasPrefix(health(), "ok")
		})
		d.expect(http.StatusCreated, http.MethodPut, "/cache/through", []byte("v"), "X-ElCache-Write", "through")
		for i := range count {
			expectValue(d, fmt.Sprint(i), value(i, 2*round+1))
		}
		if ending == "kill -9" {
			d.kill()
			d.start()
		}
		makeRoom()
		d.expect(http.StatusCreated, http.MethodPut, "/cache/after", value(0, 9+round), "X-ElCache-Write", "through")
		d.kill()
		d.start()
		expectValue(d, "after", value(0, 9+round))
		d.expect(http.StatusNotFound, http.MethodGet, "/cache/deleted", nil)
		for i := range count {
			r, err := d.try(http.MethodGet, fmt.Sprint("/cache/", i), nil)
			if err != nil || (r.status != http.StatusNotFound && !bytes.Equal(r.body, value(i, 2*round+1))) {
				t.Fatalf("%s: key %d is stale: status %d, error %v", ending, i, r.status, err)
			}
		}
	}
}

func TestStoreFallsBackFromDirectIO(t *testing.T) {
	t.Parallel()
	volume := storeMount(t, "-t", "ramfs")
	d := newDaemon(t, "--disk", "16MiB")
	d.dir = filepath.Join(volume, "cache")
	d.start()
	d.expect(http.StatusCreated, http.MethodPut, "/cache/k", randomBytes(1, 5*mib+1), "X-ElCache-Write", "through")
	d.kill()
	d.start()
	expectValue(d, "k", randomBytes(1, 5*mib+1))
	if !strings.Contains(d.logged(), "refuses O_DIRECT") {
		t.Error("the fallback is not logged")
	}
}

// storeSnapshot returns the time and content of everything in a directory.
func storeSnapshot(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	if err := filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := e.Info()
		var data []byte
		if err == nil && !e.IsDir() {
			data, err = os.ReadFile(path)
		}
		if err == nil {
			files[path] = fmt.Sprint(info.ModTime(), sha256.Sum256(data))
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return files
}

func TestStoreRefusesAForeignDirectory(t *testing.T) {
	t.Parallel()
	d := startDaemon(t)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/k", randomBytes(1, 100*kib), "X-ElCache-Write", "through")
	refused := func(why string, args ...string) {
		t.Helper()
		before := storeSnapshot(t, d.dir)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		args = append(args, "--listen", freeAddress(t), "--http", freeAddress(t), "--memory", "64MiB", "--dir", d.dir)
		out, err := exec.CommandContext(ctx, filepath.Join(binDir, "elcached"), args...).CombinedOutput()
		if err == nil || ctx.Err() != nil || bytes.Count(out, []byte(why)) != 1 || !bytes.Contains(out, []byte(d.dir)) {
			t.Errorf("want one refusal with %q, got %v: %s", why, err, out)
		}
		if !maps.Equal(before, storeSnapshot(t, d.dir)) {
			t.Errorf("the start that was refused with %q changed the directory", why)
		}
	}
	d.stop()
	lock, err := os.OpenFile(filepath.Join(d.dir, "elcache.lock"), os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	setFormat := func(format byte) {
		if _, err := lock.WriteAt([]byte{format}, 5); err != nil {
			t.Fatal(err)
		}
	}
	refused("belongs to cluster", configFile(t, "[cluster]\nname = \"another\"\n")...)
	refused("its chunk hash is", configFile(t, "[cluster]\nchunk_hash = \"blake3\"\n")...)
	setFormat(2)
	refused("newer release")
	setFormat(1)
	if err := lock.Close(); err != nil {
		t.Fatal(err)
	}

	d.start()
	d.signal(syscall.SIGSTOP) // so that the holder changes nothing itself
	eventually(t, "the directory is at rest", func() bool { return maps.Equal(storeSnapshot(t, d.dir), storeSnapshot(t, d.dir)) })
	refused("in use")
	d.signal(syscall.SIGCONT)
	expectValue(d, "k", randomBytes(1, 100*kib))
}
