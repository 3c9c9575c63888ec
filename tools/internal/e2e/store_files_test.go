package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
)

// storeComparer is a writer that accepts only what want gives.
type storeComparer struct {
	want io.Reader
	buf  []byte
	seen int64
}

func (c *storeComparer) Write(p []byte) (int, error) {
	if len(c.buf) < len(p) {
		c.buf = make([]byte, len(p))
	}
	if _, err := io.ReadFull(c.want, c.buf[:len(p)]); err != nil || !bytes.Equal(p, c.buf[:len(p)]) {
		return 0, fmt.Errorf("wrong bytes after the first %d", c.seen)
	}
	c.seen += int64(len(p))
	return len(p), nil
}

func storeOpen(t *testing.T, path string) (*os.File, int64) {
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() }) // only read
	info, err := f.Stat()
	if err != nil {
		t.Fatal(err)
	}
	return f, info.Size()
}

func storeCompiler(t *testing.T) string {
	return strings.TrimSpace(string(run(t, exec.Command("go", "tool", "-n", "compile"))))
}

// storeReadBack compares a value with a file, whole and by range, through the CLI, curl and the client.
func storeReadBack(t *testing.T, d *daemon, key, path string) {
	f, size := storeOpen(t, path)
	c := dial(t, d)
	for _, r := range [][2]int64{{0, size}, {4*mib - 1, 2}, {size/4*3 + 1, 4*mib + 3}, {size - 70*kib, 70 * kib}} {
		cli, curl := d.cli("get", key), exec.Command(need(t, "curl"), "-q", "--noproxy", "*", "-sSf", "http://"+d.http+"/cache/"+key)
		if text := fmt.Sprint(r[0], "-", r[0]+r[1]-1); r[1] < size {
			cli.Args, curl.Args = append(cli.Args, "--range", text), append(curl.Args, "--range", text)
		}
		for way, cmd := range map[string]*exec.Cmd{"the CLI": cli, "curl": curl, "the client": nil} {
			got, began := &storeComparer{want: io.NewSectionReader(f, r[0], r[1])}, time.Now()
			if cmd != nil {
				cmd.Stdout = got
				run(t, cmd)
			} else if _, err := c.GetTo(t.Context(), key, got, client.Range(r[0], r[1])); err != nil {
				t.Fatal(err)
			}
			if got.seen != r[1] {
				t.Fatalf("%s gives %d bytes of %s at %d, want %d", way, got.seen, key, r[0], r[1])
			}
			if r[1] > 1024*mib {
				t.Logf("%d MiB through %s in %.1f s", r[1]/mib, way, time.Since(began).Seconds())
			}
		}
	}
}

func TestStoreRealFiles(t *testing.T) {
	t.Parallel()
	need(t, "curl")
	d := startDaemon(t, "--shards", "2", "--disk", "4GiB")
	files := map[string]string{"compile": storeCompiler(t), "stream": filepath.Join(t.TempDir(), "stream")}
	run(t, d.cli("put", "compile", files["compile"]))
	kept, err := os.Create(files["stream"])
	if err != nil {
		t.Fatal(err)
	}
	put := d.cli("put", "stream", "-")
	put.Stdin = io.TeeReader(io.LimitReader(randomStream(1), scaled[int64](100*mib+12345, 3072*mib)), kept)
	run(t, put)
	if err := kept.Close(); err != nil {
		t.Fatal(err)
	}
	for _, shards := range []string{"", "1"} {
		if shards != "" {
			d.stop()
			d.args = append(d.args, "--shards", shards)
			d.start()
		}
		for key, path := range files {
			storeReadBack(t, d, key, path)
		}
		peak := d.peakMemory()
		t.Logf("resident memory peaked at %d MiB", peak/mib)
		if peak > memoryBound {
			t.Errorf("that is over %d MiB", memoryBound/mib)
		}
	}
}

func TestStoreColdRangeAndSharedFile(t *testing.T) {
	t.Parallel()
	d, path := startDaemon(t), storeCompiler(t)
	f, size := storeOpen(t, path)
	before := diskUsage(t, d.dir)
	run(t, d.cli("put", "one", path))
	run(t, exec.Command(need(t, "curl"), "-q", "--noproxy", "*", "-sSf", "-T", path, "http://"+d.http+"/cache/two"))
	d.stop()
	taken := diskUsage(t, d.dir) - before
	t.Logf("a file of %d KiB under two keys takes %d KiB", size/kib, taken/kib)
	if taken > size+mib {
		t.Error("that is more than one copy")
	}

	d.start()
	c := dial(t, d)
	if _, err := c.Stat(t.Context(), "absent"); !errors.Is(err, client.ErrNotFound) {
		t.Fatal(err)
	}
	for key, offset := range map[string]int64{"one": 5*mib + 100, "two": 9*mib - 2*kib} {
		// The node's own count is exact. The kernel's confirms it roughly: rchar has what the page
		// cache gave but omits io_uring, and read_bytes has all that a device gave, program text too.
		byKernel := func() int64 { return d.procField("io", "rchar") + d.procField("io", "read_bytes") }
		before, kernelBefore := d.stats().Disk.Read, byKernel()
		got := &storeComparer{want: io.NewSectionReader(f, offset, 4*kib)}
		if n, err := c.GetTo(t.Context(), key, got, client.Range(offset, 4*kib)); err != nil || n != 4*kib {
			t.Fatalf("%d bytes, error %v", n, err)
		}
		kernel, read := byKernel()-kernelBefore, d.stats().Disk.Read-before
		t.Logf("4 KiB at %d read %d bytes, and %d by the kernel's count", offset, read, kernel)
		if read < 64*kib || read >= 140*kib || kernel >= 2*read+128*kib {
			t.Error("that is not its one or two blocks")
		}
	}
}
