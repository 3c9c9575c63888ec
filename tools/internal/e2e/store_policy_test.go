package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"testing"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/store/testdata/traces"
)

// The disk's size is exactly that of the replay's values, so all overhead counts against the node.
func TestStoreHitsNearlyAsOftenAsReplay(t *testing.T) {
	const entries = 1000
	keys := slices.Repeat(traces.Load(t, "glimpse"), 10)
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
