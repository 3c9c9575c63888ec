package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// folderOf writes so many files, a few of them with chunks, and returns their directory and paths.
func folderOf(t *testing.T, count int) (dir string, paths []string) {
	files := map[string]string{}
	for i := range count {
		size := i % 3000
		if i%1000 == 7 {
			size = 4*mib + i
		}
		files[fmt.Sprintf("%d/%d é+%%/%d", i%7, i%3, i)] = string(randomBytes(uint64(i), size))
	}
	return newMachine(t, files).dir, slices.Sorted(maps.Keys(files))
}

func (d *daemon) requireFolder(prefix, dir string) {
	d.t.Helper()
	copied := filepath.Join(d.t.TempDir(), "copy")
	run(d.t, d.cli("get", "-r", prefix, copied))
	run(d.t, exec.Command(need(d.t, "diff"), "-r", dir, copied))
}

func requireGone(t *testing.T, nodes []*daemon, prefix string, paths []string) {
	t.Helper()
	for _, d := range nodes {
		if left := run(t, d.cli("ls", "--keys", prefix)); len(left) > 0 {
			t.Fatalf("%s lists %.200q", d.addr, left)
		}
		for _, path := range paths {
			d.expect(http.StatusNotFound, http.MethodGet, "/cache/"+prefix+strings.NewReplacer("%", "%25", " ", "%20").Replace(path), nil)
		}
	}
}

func TestFolderComesBackAndIsDeletedOnANodeThatWasKilled(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, "--disk", "1GiB")
	dir, paths := folderOf(t, scaled(100, 10_000))
	run(t, nodes[0].cli("put", "-r", "set/", dir, "--write", "through"))
	nodes[1].requireFolder("set/", dir)

	nodes[2].kill()
	if out := string(run(t, nodes[0].cli("delete", "--prefix", "set/"))); !strings.Contains(out, fmt.Sprint(" ", len(paths), " keys")) {
		t.Errorf("delete says %q", out)
	}
	nodes[2].start()
	requireGone(t, nodes, "set/", paths)
}

func TestWarmTakesAnOriginsListing(t *testing.T) {
	t.Parallel()
	address := freeAddress(t)
	origin := startDaemon(t, append(configFile(t, "[[pool]]\nprefix = \"bucket/\"\n"), "--s3", address)...)
	dir, paths := folderOf(t, 20)
	run(t, origin.cli("put", "-r", "bucket/set/", dir))
	run(t, origin.cli("put", "-r", "bucket/other/", dir))
	d := startDaemon(t, configFile(t, fmt.Sprintf(`[[pool]]
		prefix = "m/"
		origin = "s3://bucket/"
		origin_endpoint = "http://%s"
		origin_region = "us-east-1"
		origin_access_key = "any"
		origin_secret_key = "any"
		ttl = "1h"`, address))...)

	run(t, d.cli("warm", "--prefix", "m/set/"))
	if got, want := string(run(t, d.cli("ls", "--keys"))), "m/set/"+strings.Join(paths, "\nm/set/")+"\n"; got != want {
		t.Errorf("the cache has\n%s, want\n%s", got, want)
	}
	mustMatch(t, `(4.0 MiB +4.0 MiB +never +20\S+ +m/set/)`, string(run(t, d.cli("ls"))))
	d.requireFolder("m/other/", dir)
}

// upgradeToListing lists and deletes a prefix while two of three members run a release.
func upgradeToListing(t *testing.T, release string) {
	nodes := []*daemon{newDaemon(t), newDaemon(t), newDaemon(t)}
	nodes[1].bin, nodes[2].bin = release, release
	for _, d := range nodes {
		d.args = []string{"--disk", "1GiB", "--seeds", nodes[0].addr + "," + nodes[1].addr}
		d.start()
	}
	awaitStable(nodes...)
	dir, paths := folderOf(t, 2500)
	for _, prefix := range []string{"a/", "b/"} {
		run(t, nodes[0].cli("put", "-r", prefix, dir))
	}
	nodes[1].requireFolder("a/", dir)
	var listed int
	for next := "/cache/a/?list"; next != ""; {
		page := string(nodes[0].expect(http.StatusOK, http.MethodGet, next, nil).body)
		listed += strings.Count(page, `"version"`)
		_, next, _ = strings.Cut(page, `"next":"`)
		next, _, _ = strings.Cut(next, `"`)
	}
	if listed != len(paths) {
		t.Errorf("%d of %d keys are listed", listed, len(paths))
	}
	nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/a/?prefix", nil)
	requireGone(t, nodes, "a/", paths)

	// The released member is away, and alone has some keys.
	nodes[2].stop()
	nodes[0].expect(http.StatusServiceUnavailable, http.MethodDelete, "/cache/b/?prefix", nil)
	nodes[1].stop()
	nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/b/?prefix", nil)
	nodes[1].bin = binDir
	nodes[1].start()
	nodes[2].start()
	awaitStable(nodes...)
	requireGone(t, nodes, "b/", paths)
}
