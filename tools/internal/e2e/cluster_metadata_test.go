package e2e

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// metadataFleet is a cluster whose nodes go back and forth between a release that knows
// no metadata and this build.
type metadataFleet struct {
	*testing.T
	nodes  []*daemon
	values map[string][]byte
}

func (f *metadataFleet) restart(d *daemon, bin string) {
	d.stop()
	d.bin = bin
	d.start()
	awaitStable(f.nodes...)
}

// put writes enough keys through d that every node leads some. One has several chunks.
func (f *metadataFleet) put(d *daemon, prefix string, headers ...string) {
	for i := range 24 {
		key, size := fmt.Sprint(prefix, i), 100
		if i == 0 {
			size = 9 * mib
		}
		f.values[key] = randomBytes(uint64(len(f.values)), size)
		d.expect(201, "PUT", "/cache/"+key, f.values[key], headers...)
	}
}

// verify reads the values under a prefix through some nodes.
func (f *metadataFleet) verify(nodes []*daemon, prefix, encoding string) {
	f.Helper()
	for key, want := range f.values {
		for _, d := range nodes {
			if !strings.HasPrefix(key, prefix) {
				continue
			}
			r := d.expect(200, "GET", "/cache/"+key, nil)
			if got := r.header.Get("Content-Encoding"); !bytes.Equal(r.body, want) || got != encoding {
				f.Fatalf("%s through %s: %d bytes encoded as %q, want %d as %q", key, d.addr, len(r.body), got, len(want), encoding)
			}
		}
	}
}

func upgradeToMetadata(t *testing.T, release string) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "br")
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(r.URL.Path))
	}))
	t.Cleanup(origin.Close)
	settings := configFile(t, fmt.Sprintf("[[pool]]\nprefix = \"o/\"\norigin = %q\n", origin.URL))
	f := &metadataFleet{T: t, values: map[string][]byte{}}
	join := func() *daemon {
		d := newDaemon(t, append([]string{"--disk", "1GiB"}, settings...)...)
		if len(f.nodes) > 0 {
			d.args = append(d.args, "--seeds", f.nodes[0].addr)
		}
		d.bin, f.nodes = release, append(f.nodes, d)
		d.start()
		awaitStable(f.nodes...)
		return d
	}
	first, second, third := join(), join(), join()
	for i := range 24 {
		f.values[fmt.Sprint("o/", i)] = fmt.Append(nil, "/", i)
	}

	// While one member is old no node keeps metadata, so the upgrade can be called off.
	f.restart(first, binDir)
	f.restart(second, binDir)
	f.put(first, "early", "Content-Encoding", "br")
	first.expect(501, "PUT", "/cache/refused", nil, "X-ElCache-Meta-A", "b")
	f.verify(f.nodes, "early", "")
	f.verify([]*daemon{third}, "o/", "")
	f.verify([]*daemon{first}, "o/", "br") // the validator tells this much
	f.restart(first, release)
	f.verify([]*daemon{first}, "", "")

	f.restart(first, binDir)
	f.restart(third, binDir)
	f.put(first, "late", "Content-Encoding", "br", "X-ElCache-Meta-A", "b")
	f.verify(f.nodes, "late", "br")
	f.verify(f.nodes, "o/", "br")
	for key, want := range f.values {
		got := run(t, exec.Command(filepath.Join(release, "elcache-cli"), "--addr", first.addr, "get", key))
		run(t, exec.Command(filepath.Join(release, "elcache-cli"), "--addr", first.addr, "stat", key))
		if !bytes.Equal(got, want) {
			t.Fatalf("the released client reads %d bytes of %s, want %d", len(got), key, len(want))
		}
	}

	// An old node that joins now is sent its share, lookups and appends in its own terms.
	old := join()
	for i := range 24 {
		key := fmt.Sprint("late", i)
		f.nodes[i%4].expect(204, "POST", "/cache/"+key+"?append", []byte("!"))
		f.values[key] = append(f.values[key], '!')
	}
	f.verify([]*daemon{old}, "", "")
	first.stop()
	f.verify([]*daemon{old}, "", "")

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, filepath.Join(release, "elcached"), "--listen", first.addr, "--http", first.http, "--dir", first.dir, "--disk", "1GiB").CombinedOutput()
	if err == nil || !bytes.Contains(out, []byte("format 2")) {
		t.Errorf("the release on a directory with metadata: %v, %s", err, out)
	}
}
