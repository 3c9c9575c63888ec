package disk

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// history leaves several regions in which most keys have older versions.
func history(t *testing.T) (r *rig, versions map[string]uint64) {
	r, versions = newRig(t, 4*mib).open(), map[string]uint64{}
	for round := range 3 {
		for i := round; i < 8; i++ {
			versions[key(i)] = r.put(key(i), 40)
			if i%3 == round {
				r.must(r.remove(key(i)))
				versions[key(i)] = 0
			}
		}
		r.reopen()
	}
	r.must(r.remove(key(2)))
	versions[key(2)], versions["last"] = 0, r.put("last", 40)
	r.sync()
	return r, versions
}

// lost restarts, and returns how many values are missing. None may be stale.
func (r *rig) lost(what string, versions map[string]uint64) (n int) {
	r.Helper()
	for round := range 2 {
		r.open()
		for k, want := range versions {
			if got := r.get(k); got != want && got != 0 {
				r.Fatalf("%s: %s has the stale version %d, want %d", what, k, got, want)
			} else if got != want && round == 0 {
				n++
			}
		}
		if n > 0 && round == 0 && r.tier.Counters().Corruptions == 0 {
			r.Fatalf("%s: %d values were lost, and nothing was counted", what, n)
		}
		r.close()
	}
	return n
}

func TestFlippedLogByte(t *testing.T) {
	t.Parallel()
	for _, clean := range []bool{true, false} {
		r, versions := history(t)
		if clean {
			r.close()
		} else {
			r.kill()
			r.opts.FS = r.fs
		}
		files, paths := r.snapshot(), r.files(logsName)
		for i, path := range paths {
			for offset := 0; offset < len(files[path]); offset += 5 * stride {
				r.restore(files)
				r.flip(path, offset)
				what := fmt.Sprint(path, " at ", offset)
				report, err := CheckFS(r.fs, r.opts.Dir)
				r.must(err)
				lost := r.lost(what, versions)
				// With a footer, a flip costs its own record at most.
				if sealed := clean || i < len(paths)-2; sealed && lost > 1 {
					t.Fatalf("%s: %d values lost", what, lost)
				}
				if lost > 0 && len(report.Problems) == 0 {
					t.Fatalf("%s: Check found nothing", what)
				}
			}
		}
	}
}

func TestMissingTruncatedOrReplacedLogFile(t *testing.T) {
	r, versions := history(t)
	other, _ := history(t)
	r.close()
	other.close()
	files, foreign, paths := r.snapshot(), other.snapshot(), r.files(logsName)
	for i, path := range paths {
		data := files[path]
		replacements := []string{"", data[:len(data)/2], data[:len(data)-1], data[:16], strings.Repeat("\x00", len(data)),
			foreign[path], files[paths[(i+1)%len(paths)]], data + "junk"}
		for j, replacement := range replacements {
			r.restore(files)
			r.writeFile(path, []byte(replacement))
			r.lost(fmt.Sprint(path, ", replacement ", j), versions)
		}
		r.restore(files)
		r.must(r.fs.Remove(path))
		// What is newer than the damage stays.
		r.lost(path+" missing", versions)
		if i < len(paths)-2 {
			r.open().want("last", versions["last"])
		}
	}
}

func TestTornTailKeepsWhatWasSynced(t *testing.T) {
	r, versions := history(t)
	r.kill()
	r.opts.FS = r.fs
	last := slices.Max(r.files(".log"))
	r.writeFile(last, append(r.readFile(last), content(1, 700)...))
	if n := r.lost("torn", versions); n != 0 {
		t.Errorf("%d values lost", n)
	}
}

func TestRecordCorruptedWhileRunning(t *testing.T) {
	r := newRig(t, 2*mib).open()
	r.put("k", 50)
	version := r.put("k", 50)
	r.sync()
	path := r.files(".log")[0]
	offset := bytes.Index(r.readFile(path), content(version, 50))
	r.flip(path, offset)
	r.want("k", 0)
	if why, _ := r.dropped("k"); why != Corrupt || r.tier.Counters().Corruptions != 1 {
		t.Errorf("drop: %v; %+v", why, r.tier.Counters())
	}
	// A delete that finds nothing, and then the disk reads well again.
	r.must(r.remove("k"))
	r.flip(path, offset)
	r.kill()
	r.open().want("k", 0)
}

func TestDamagedRegionIsEvictedInItsTurn(t *testing.T) {
	r := newRig(t, mib).open()
	r.fill(20, 100, 0)
	r.sync()
	r.writeFile(r.files(".log")[0], make([]byte, 1000))
	for i := range 100 {
		r.put(key(100+i), 20*kib)
	}
	for i := range 20 {
		if _, ok := r.tier.Space(0).Locate(hashOf(key(i))); ok {
			t.Fatalf("%s outlived its region", key(i))
		}
	}
	r.wantSound()
}

func TestDamagedChunk(t *testing.T) {
	damages := map[string]func(r *rig, path string){
		"header":  func(r *rig, path string) { r.flip(path, 40) },
		"block":   func(r *rig, path string) { r.flip(path, 90*kib) },
		"short":   func(r *rig, path string) { r.writeFile(path, r.readFile(path)[:8*kib]) },
		"missing": func(r *rig, path string) { r.must(r.opts.FS.Remove(path)) },
	}
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2*mib).onRealDisk().open()
			id := r.putChunk(1, 100*kib)
			damage(r, r.files(id.String())[0])
			if _, err := r.readChunk(r.tier.Space(0), id); !errors.Is(err, ErrGone) {
				t.Fatalf("got %v", err)
			}
			if why, _ := r.dropped(string(id[:])); why != Corrupt || r.tier.Space(0).Bytes() != 0 || r.tier.Health() != nil {
				t.Errorf("drop: %v; %d bytes; health: %v", why, r.tier.Space(0).Bytes(), r.tier.Health())
			}

			// Damage while stopped is found before a through write relies on the chunk.
			r.putChunk(1, 100*kib)
			r.wantSound()
			damage(r, r.files(id.String())[0])
			if report, err := Check(r.opts.Dir); err != nil || report.Chunks != 0 || (len(report.Problems) == 1) == (name == "missing") {
				t.Errorf("Check: %+v, %v", report, err)
			}
			if err := r.open().tier.Space(0).SyncChunks(r.ctx, id[:]); !errors.Is(err, ErrGone) {
				t.Errorf("SyncChunks: %v", err)
			}
		})
	}
}

func TestFilesOfOthersAreLeftAlone(t *testing.T) {
	r := newRig(t, 2*mib).open()
	version := r.put("k", 100*kib)
	r.close()
	junk := []string{"notes.txt", "chunks/readme", "chunks/ab/photo.jpg", "chunks/cd/x.tmp", "chunks/zz/x", "chunks/0f",
		"descriptors/old.log", "descriptors/0000000000000000-00000000000fffff.log/x", "state/x.json"}
	for _, name := range junk {
		r.writeFile(r.opts.path(name), []byte(name))
	}
	r.open().want("k", version)
	r.wantSound()
	r.flip(r.opts.path(markerName), 10)
	r.open().want("k", 0)
	for _, name := range junk {
		if string(r.readFile(r.opts.path(name))) != name {
			t.Errorf("%s was changed", name)
		}
	}
}

func TestFileInThePlaceOfASubdirectoryIsMovedAside(t *testing.T) {
	r := newRig(t, 2*mib).onRealDisk().open()
	for i := range 256 {
		r.writeFile(r.opts.path(fmt.Sprintf("chunks/%02x", i)), []byte("mine"))
	}
	r.reopen()
	r.want("k", r.put("k", 100*kib))
	if checkMarker := r.files(".moved"); len(checkMarker) != 1 || string(r.readFile(checkMarker[0])) != "mine" {
		t.Errorf("moved: %q", checkMarker)
	}
}

func TestMissingLockFileIsCounted(t *testing.T) {
	r := newRig(t, 2*mib).open()
	r.put("k", 10)
	r.close()
	r.must(r.fs.Remove(r.opts.path(markerName)))
	r.open().want("k", 0)
	if r.tier.Counters().Corruptions != 1 {
		t.Errorf("%+v", r.tier.Counters())
	}
}

func TestScanMeetsAllThatCanStillBeRead(t *testing.T) {
	for name, damage := range map[string]func(r *rig, path string){
		"removed":   func(r *rig, path string) { r.must(r.fs.Remove(path)) },
		"replaced":  func(r *rig, path string) { r.must(r.fs.Remove(path)); r.writeFile(path, make([]byte, 9000)) },
		"flipped":   func(r *rig, path string) { r.flip(path, 20) },
		"shortened": func(r *rig, path string) { r.writeFile(path, r.readFile(path)[:3000]) },
	} {
		r, met := newRig(t, 2*mib).open(), map[string]bool{}
		r.fill(1000, 200, 0)
		r.sync()
		damage(r, r.files(".log")[1])
		r.must(r.tier.Space(0).Scan(r.ctx, func(k, _ []byte) error { met[string(k)] = true; return nil }))
		for i := range 1000 {
			if served := r.get(key(i)) != 0; served != met[key(i)] {
				t.Fatalf("%s: %s is served: %v; it was met: %v", name, key(i), served, met[key(i)])
			}
		}
	}
}

func TestWriteToARemovedRegionIsNotCalledDurable(t *testing.T) {
	r := newRig(t, 2*mib).open()
	r.put("k", 10)
	r.sync()
	r.must(r.fs.Remove(r.files(".log")[0]))
	if r.write("lost", 100, 10, 0, true) == nil {
		t.Error("the write was acknowledged")
	}
	r.heal()
	r.must(r.write("kept", 101, 10, 0, true))
	r.cutPower(1)
	r.open().want("kept", 101)
}

func TestRefusals(t *testing.T) {
	r := newRig(t, 2*mib).onRealDisk().open()
	r.put("k", 10)
	r.sync()
	refused := func(want string, change func(*Options)) {
		t.Helper()
		o, before := r.opts, r.snapshot()
		o.Spaces = slices.Clone(o.Spaces)
		change(&o)
		if _, err := Open(o); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), o.Dir) {
			t.Errorf("got %v, want %q", err, want)
		}
		if !maps.Equal(before, r.snapshot()) {
			t.Errorf("%s: the directory was changed", want)
		}
	}
	refused("in use", func(*Options) {})
	if _, err := Check(r.opts.Dir); err == nil {
		t.Error("Check read a directory in use")
	}
	r.close()
	refused(`cluster "test", not "other"`, func(o *Options) { o.Cluster = "other" })
	refused("farm, not blake3", func(o *Options) { o.Hash = wire.HashBLAKE3 })
	refused("at least 1 MiB", func(o *Options) { o.Spaces[0].Size = mib - 1 })
	refused("two spaces", func(o *Options) { o.Spaces = append(o.Spaces, o.Spaces[0]) })
	r.flip(r.opts.path(markerName), 5)
	refused("newer release", func(*Options) {})
}

func TestMarkVoid(t *testing.T) {
	r := newRig(t, 2*mib)
	wantMarked := func(want bool) {
		t.Helper()
		if did, err := MarkVoid(r.fs, r.opts.Dir, "test"); err != nil || did != want {
			t.Fatalf("got %v, %v; want %v", did, err, want)
		}
	}
	wantMarked(false)
	if used, _ := r.fs.Used(); used != 0 {
		t.Error("it made something")
	}
	r.open().put("k", 100*kib)
	r.must(r.tier.SaveState(r.ctx, "id", []byte("x")))
	if did, err := MarkVoid(r.fs, r.opts.Dir, "test"); did || !errors.Is(err, vfs.ErrLocked) {
		t.Fatalf("in use: got %v, %v", did, err)
	}
	r.close()
	if did, err := MarkVoid(r.fs, r.opts.Dir, "another cluster"); did || err != nil {
		t.Fatalf("got %v, %v", did, err)
	}
	wantMarked(true)
	wantMarked(false)
	r.cutPower(1)
	r.open().want("k", 0)
	if data, err := r.tier.LoadState("id"); data != nil || err != nil || r.tier.Space(0).ChunkCount() != 1 {
		t.Errorf("state %q, %v; %d chunks", data, err, r.tier.Space(0).ChunkCount())
	}
}
