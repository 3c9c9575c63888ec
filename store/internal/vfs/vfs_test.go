package vfs_test

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// The filesystem for tests is of use only if it acts like the real one.
func TestBothFilesystemsAgree(t *testing.T) {
	for name, fsys := range map[string]vfs.FS{"os": vfs.OS{}, "faultfs": faultfs.New()} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "d")
			a, b, c := filepath.Join(dir, "a"), filepath.Join(dir, "b"), filepath.Join(dir, "c")
			if _, err := fsys.Open(a, vfs.Create); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("without a directory: %v", err)
			}
			must(t, fsys.Mkdir(dir))
			f, err := fsys.Open(a, vfs.Create)
			must(t, err)
			must(t, f.WriteV([][]byte{[]byte("ab"), []byte("cde")}, 1), f.Truncate(5), f.Sync(), f.Lock())
			if err := vfs.With(fsys, a, vfs.Read, vfs.File.Lock); !errors.Is(err, vfs.ErrLocked) {
				t.Errorf("second lock: %v", err)
			}
			bufs := [][]byte{make([]byte, 2), make([]byte, 4)}
			if err := f.ReadV(bufs, 0); !errors.Is(err, io.EOF) || string(slices.Concat(bufs...)) != "\x00abcd\x00" {
				t.Errorf("read %q, %v", bufs, err)
			}
			must(t, f.Close(), fsys.Link(a, b), fsys.Rename(a, c), fsys.SetModTime(b, 5e9), fsys.SyncDir(dir))
			must(t, vfs.With(fsys, c, vfs.Read, vfs.File.Lock), vfs.Discard(fsys, a))
			info, err := fsys.Stat(c)
			names, listErr := fsys.List(dir)
			must(t, err, listErr)
			if info.Links != 2 || info.Size != 5 || info.ModTime != 5e9 || !slices.Equal(names, []string{"b", "c"}) {
				t.Errorf("%+v, %q", info, names)
			}
			if err := fsys.Remove(dir); !errors.Is(err, syscall.ENOTEMPTY) {
				t.Errorf("removing a directory with files: %v", err)
			}
		})
	}
}

func TestOnlyTheOwnerHasAccess(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "d")
	must(t, vfs.OS{}.Mkdir(dir), vfs.With(vfs.OS{}, filepath.Join(dir, "f"), vfs.Create, vfs.File.Sync))
	for path, want := range map[string]fs.FileMode{dir: 0o700, filepath.Join(dir, "f"): 0o600} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
}

func TestPowerCutTearsOnlyWhatIsUnsynced(t *testing.T) {
	const size = 2 * vfs.SectorSize
	outcomes := map[string]bool{}
	for seed := range uint64(100) {
		fsys := faultfs.New()
		f, err := fsys.Open("/f", vfs.Create)
		must(t, err)
		must(t, vfs.Replace(f, slices.Repeat([]byte("o"), size)), fsys.SyncDir("/"))
		must(t, f.WriteV([][]byte{slices.Repeat([]byte("n"), size)}, 0), vfs.With(fsys, "/unnamed", vfs.Create, vfs.File.Sync))
		next := fsys.PowerCut(seed)
		if err := f.Sync(); !errors.Is(err, faultfs.ErrKilled) {
			t.Fatalf("the dead process synced: %v", err)
		}
		data, err := vfs.ReadFile(next, "/f", size)
		must(t, err)
		_, err = next.Stat("/unnamed")
		outcomes[string([]byte{data[0], data[size-1]})] = true
		outcomes[map[bool]string{true: "named", false: "unnamed"}[err == nil]] = true
	}
	if len(outcomes) != 6 {
		t.Errorf("got %v, want each mix of old and new sectors, and the name kept and lost", outcomes)
	}
}
