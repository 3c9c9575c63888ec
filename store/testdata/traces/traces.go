// Package traces loads the published access traces on which tests measure hit ratios. The
// traces are not in the repository: docs/reference/policies.md says where they come from.
package traces

import (
	"bufio"
	"compress/gzip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// Load returns the keys of a trace in the directory ELCACHE_TRACES, and skips the test if that is
// not set. Each line of a trace is KEY, or KEY BYTES for a run of 512-byte blocks.
func Load(t *testing.T, name string) (keys []uint64) {
	t.Helper()
	dir := os.Getenv("ELCACHE_TRACES")
	if dir == "" {
		t.Skip("set ELCACHE_TRACES to the directory of the traces named in docs/reference/policies.md")
	}
	f, err := os.Open(filepath.Join(dir, name+".txt.gz"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }() // only read
	z, err := gzip.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	number := func(s string) uint64 {
		n, err := strconv.ParseUint(s, 10, 64)
		if err != nil {
			t.Fatal(err)
		}
		return n
	}
	lines := bufio.NewScanner(z)
	for lines.Scan() {
		first, size, extent := strings.Cut(lines.Text(), " ")
		key, blocks := number(first), uint64(1)
		if extent {
			blocks = number(size) / 512
		}
		for i := range blocks {
			keys = append(keys, key+i)
		}
	}
	if err := lines.Err(); err != nil {
		t.Fatal(err)
	}
	return keys
}
