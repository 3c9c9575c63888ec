package cgroup

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/store"
)

const (
	groups, inV2, inV1 = "proc/self/cgroup", "sys/fs/cgroup/", "sys/fs/cgroup/memory/"
	mib                = 1 << 20
)

func find(files map[string]string) Groups {
	root := fstest.MapFS{}
	for path, text := range files {
		root[path] = &fstest.MapFile{Data: []byte(text)}
	}
	return Find(root)
}

func inMiB(n int) string { return fmt.Sprintln(n * mib) }

func TestLimit(t *testing.T) {
	for name, c := range map[string]struct {
		files map[string]string
		want  int64
	}{
		"no groups":        {nil, Unlimited},
		"v2, no limit":     {map[string]string{groups: "0::/\n", inV2 + "memory.max": "max\n"}, Unlimited},
		"v2, a container":  {map[string]string{groups: "0::/\n", inV2 + "memory.max": "512\n"}, 512},
		"v2, memory.high":  {map[string]string{groups: "0::/\n", inV2 + "memory.max": "512\n", inV2 + "memory.high": "400\n"}, 400},
		"v2, on a parent":  {map[string]string{groups: "0::/a/b\n", inV2 + "a/memory.max": "256\n", inV2 + "a/b/memory.max": "512\n"}, 256},
		"v2, outside view": {map[string]string{groups: "0::/../a\n", inV2 + "memory.max": "512\n"}, 512},
		"v1, a container":  {map[string]string{groups: "5:cpu:/x\n4:memory:/docker/1\n0::/\n", inV1 + "memory.limit_in_bytes": "512\n"}, 512},
		"v1, a service": {map[string]string{
			groups: "4:memory:/a\n", inV1 + "memory.limit_in_bytes": "9223372036854771712\n", inV1 + "a/memory.limit_in_bytes": "512\n",
		}, 512},
	} {
		if got := find(c.files).Limit(); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestSpare(t *testing.T) {
	for name, c := range map[string]struct {
		files map[string]string
		want  int64
	}{
		"no limit":    {map[string]string{groups: "0::/\n", inV2 + "memory.max": "max\n", inV2 + "memory.current": inMiB(900)}, Unlimited},
		"v1, none":    {map[string]string{groups: "4:memory:/\n", inV1 + "memory.limit_in_bytes": "9223372036854771712\n", inV1 + "memory.usage_in_bytes": "1\n"}, Unlimited},
		"unreadable":  {map[string]string{groups: "0::/\n", inV2 + "memory.max": inMiB(100), inV2 + "memory.current": "many"}, Unlimited},
		"memory.high": {map[string]string{groups: "0::/\n", inV2 + "memory.high": inMiB(1000), inV2 + "memory.current": inMiB(990)}, -40 * mib},
		"page cache": {map[string]string{
			groups: "0::/\n", inV2 + "memory.max": inMiB(1000), inV2 + "memory.current": inMiB(1000),
			inV2 + "memory.stat": "anon " + inMiB(600) + "file " + inMiB(400) + "active_file " + inMiB(100) + "inactive_file " + inMiB(200),
		}, 250 * mib},
		"a full parent": {map[string]string{
			groups: "0::/a/b\n", inV2 + "a/b/memory.max": inMiB(100), inV2 + "a/b/memory.current": inMiB(10),
			inV2 + "a/memory.max": inMiB(2000), inV2 + "a/memory.current": inMiB(1890),
		}, 10 * mib},
		"v1": {map[string]string{
			groups: "4:memory:/\n", inV1 + "memory.limit_in_bytes": inMiB(100), inV1 + "memory.usage_in_bytes": inMiB(100),
			inV1 + "memory.stat": "inactive_file " + inMiB(1) + "total_inactive_file " + inMiB(30),
		}, 22 * mib},
	} {
		if got := find(c.files).Spare(); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

// machine is a store in a cgroup that is made of plain files.
type machine struct {
	*store.Store
	t      *testing.T
	root   string
	others int64 // what the rest of the group uses
	puts   int
}

func (m *machine) write(file, text string) {
	path := filepath.Join(m.root, file)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		m.t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		m.t.Fatal(err)
	}
}

// run puts 8 MiB in each period, and returns the MiB that memory then holds.
func (m *machine) run(periods int) int64 {
	value := make([]byte, 60_000)
	for range periods {
		for range 8 * mib / len(value) {
			m.puts++
			if _, err := m.Put(m.t.Context(), fmt.Append(nil, m.puts), bytes.NewReader(value), store.PutOptions{}); err != nil {
				m.t.Fatal(err)
			}
		}
		m.write(inV2+"memory.current", fmt.Sprintln(m.others+m.Stats().MemoryUsed))
		time.Sleep(period)
		synctest.Wait()
	}
	return m.Stats().MemoryUsed / mib
}

func TestMemoryShrinksAndGrowsAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 64 * mib
		s, err := store.Open(store.Options{Memory: size, Shards: 2})
		if err != nil {
			t.Fatal(err)
		}
		m := &machine{Store: s, t: t, root: t.TempDir()}
		m.write(groups, "0::/\n")
		m.write(inV2+"memory.high", inMiB(100))
		var log bytes.Buffer
		ctx, stop := context.WithCancel(t.Context())
		go Find(os.DirFS(m.root)).Watch(ctx, s, size, slog.New(slog.NewTextHandler(&log, nil)))
		expect := func(when string, got, least, most int64) {
			if got < least || got > most {
				t.Errorf("%s, memory holds %d MiB, want %d to %d", when, got, least, most)
			}
		}
		expect("with room", m.run(10), 63, 64)
		m.others = 60 * mib
		expect("beside a neighbour", m.run(2), 31, 32)
		m.others = 0
		expect("after it", m.run(6), 63, 64)
		m.write(inV2+"memory.pressure", "some avg10=50.00 avg60=1.00\nfull avg10=25.00 avg60=1.00\n")
		expect("while stalled", m.run(8), 60, 61) // 4 MiB less, of which a few blocks were free
		m.write(inV2+"memory.pressure", "some avg10=50.00 avg60=1.00\nfull avg10=2.00 avg60=1.00\n")
		expect("after that", m.run(2), 63, 64)
		time.Sleep(quietTime)
		stop()
		synctest.Wait()
		if text := log.String(); strings.Count(text, "short of memory") != 1 || strings.Count(text, "memory.size again") != 1 {
			t.Errorf("the log has\n%s", text)
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
}
