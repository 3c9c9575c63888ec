package e2e

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/elcache/elcache/store"
)

// glimpse returns that trace, played ten times.
func glimpse(t *testing.T) (keys []uint64) {
	dir := os.Getenv("ELCACHE_TRACES")
	if dir == "" {
		t.Skip("set ELCACHE_TRACES to the directory of the traces named in docs/reference/policies.md")
	}
	f, err := os.Open(filepath.Join(dir, "glimpse.txt.gz"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }() // only read
	z, err := gzip.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	text, err := io.ReadAll(z)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.FieldsSeq(string(text)) {
		key, err := strconv.ParseUint(line, 10, 64)
		if err != nil {
			t.Fatal(err)
		}
		keys = append(keys, key)
	}
	return slices.Repeat(keys, 10)
}

// The disk's size is exactly that of the replay's values, so all overhead counts against the node.
func TestStoreHitsNearlyAsOftenAsReplay(t *testing.T) {
	const entries = 1000
	keys := glimpse(t)
	replayed, err := store.Policy{Name: "auto"}.Replay(entries, slices.Values(keys))
	if err != nil {
		t.Fatal(err)
	}
	for _, size := range []int{20_000, 128 * kib} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			d := startDaemon(t, "--disk", strconv.Itoa(entries*size), "--memory", strconv.Itoa(entries*size/10))
			hits := 0
			for _, key := range keys {
				path := fmt.Sprint("/cache/", key)
				switch r, err := d.try(http.MethodGet, path, nil); {
				case err == nil && r.status == http.StatusOK && len(r.body) == size:
					hits++
				case err == nil && r.status == http.StatusNotFound:
					d.expect(http.StatusCreated, http.MethodPut, path, randomBytes(key, size))
				default:
					t.Fatalf("%s: status %d, %d bytes, error %v", path, r.status, len(r.body), err)
				}
			}
			got, want := 100*float64(hits)/float64(len(keys)), 100*float64(replayed)/float64(len(keys))
			t.Logf("the node has %.2f%%, and replay %.2f%%", got, want)
			if got < want-5 {
				t.Error("that is over 5 points less")
			}
		})
	}
}
