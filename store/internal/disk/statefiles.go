package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

const (
	stateSuffix = ".state"
	stateTemp   = "next.state-tmp"
	// maxStateFile is above the room of any configuration.
	maxStateFile = 256 << 20
)

// stateFiles keeps the state directory. Its calls take as long as the disk does.
type stateFiles struct {
	fs     vfs.FS
	dir    string
	room   int64
	totals *accounting.Totals
	dirty  atomic.Bool // some append is not synced

	mu    sync.Mutex // held across I/O
	files map[string]*stateFile
}

type stateFile struct {
	size    int64
	checked bool // the file is known to end with a whole piece, at size
	dirty   bool
}

func (s *stateFiles) path(name string) string { return filepath.Join(s.dir, name+stateSuffix) }

// list returns the sizes of the files by their names.
func (s *stateFiles) list() (map[string]*stateFile, error) {
	entries, err := s.fs.List(s.dir)
	files := map[string]*stateFile{}
	for _, entry := range entries {
		name, ours := strings.CutSuffix(entry, stateSuffix)
		if !ours || checkStateName(name) != nil {
			continue
		}
		if info, err := s.fs.Stat(s.path(name)); err != nil && !vfs.IsMissing(err) {
			return nil, err
		} else if info.Regular {
			files[name] = &stateFile{size: info.Size}
		}
	}
	return files, err
}

func (s *stateFiles) load() (err error) {
	s.files, err = s.list()
	if err != nil {
		return err
	}
	return vfs.Discard(s.fs, filepath.Join(s.dir, stateTemp))
}

func (s *stateFiles) erase() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.load(); err != nil {
		return err
	}
	for name := range s.files {
		if err := vfs.Discard(s.fs, s.path(name)); err != nil {
			return err
		}
		delete(s.files, name)
	}
	return s.fs.SyncDir(s.dir)
}

// parse returns a file's data and where its last whole piece ends, or nil if it is absent.
func (s *stateFiles) parse(name string) (data []byte, end int, err error) {
	file, err := vfs.ReadFile(s.fs, s.path(name), maxStateFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 0, nil
	} else if err != nil {
		return nil, 0, err
	}
	s.totals.BytesRead.Add(uint64(len(file)))
	data, end, err = parseState(file)
	if err != nil {
		s.totals.Corruptions.Add(1)
		return nil, 0, fmt.Errorf("%s is %w", s.path(name), err)
	}
	return data, end, nil
}

func (s *stateFiles) read(name string) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	data, _, err := s.parse(name)
	return data, err
}

// fits returns ErrTooLarge unless there is room for n more bytes in some file.
func (s *stateFiles) fits(n int) error {
	used := vfs.RoundUp(int64(n))
	for _, f := range s.files {
		used += vfs.RoundUp(f.size)
	}
	if used > s.room {
		return fmt.Errorf("the state files would be %w", ErrTooLarge)
	}
	return nil
}

// save replaces a file with encoded, or removes it if that is nil.
func (s *stateFiles) save(name string, encoded []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if encoded != nil {
		return s.replace(name, encoded)
	}
	if err := vfs.Discard(s.fs, s.path(name)); err != nil {
		return err
	}
	delete(s.files, name)
	return s.fs.SyncDir(s.dir)
}

func (s *stateFiles) replace(name string, encoded []byte) error {
	// A file from a run with a larger budget can only come to fit by shrinking.
	if err := s.fits(len(encoded)); err != nil && (s.files[name] == nil || int64(len(encoded)) >= s.files[name].size) {
		return err
	}
	temp := filepath.Join(s.dir, stateTemp)
	// All of the file is written again, so here even a failed sync can be repeated.
	err := vfs.Retry(func() { s.totals.Errors.Add(1) }, func() error {
		return vfs.With(s.fs, temp, vfs.Create, func(f vfs.File) error { return vfs.Replace(f, encoded) })
	})
	if err == nil {
		err = s.fs.Rename(temp, s.path(name))
	}
	if err != nil {
		return errors.Join(err, vfs.Discard(s.fs, temp))
	}
	s.totals.BytesWritten.Add(uint64(len(encoded)))
	s.files[name] = &stateFile{size: int64(len(encoded)), checked: true}
	return s.fs.SyncDir(s.dir)
}

func (s *stateFiles) append(name string, piece []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files[name] == nil {
		if err := s.replace(name, encodeState(nil)); err != nil {
			return err
		}
	}
	f := s.files[name]
	if err := s.fits(len(piece)); err != nil {
		return err
	}
	return vfs.With(s.fs, s.path(name), vfs.Write, func(file vfs.File) error {
		if !f.checked {
			_, end, err := s.parse(name)
			if err != nil {
				return err
			}
			if err := errors.Join(file.Truncate(int64(end)), file.Sync()); err != nil {
				return err
			}
			f.size = int64(end)
		}
		n, err := file.WriteAt(piece, f.size)
		s.totals.BytesWritten.Add(uint64(n))
		f.checked = err == nil
		if f.checked {
			f.size, f.dirty = f.size+int64(n), true
			s.dirty.Store(true)
		}
		return err
	})
}

func (s *stateFiles) sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.files)) {
		f := s.files[name]
		if !f.dirty {
			continue
		}
		err := vfs.With(s.fs, s.path(name), vfs.Write, func(file vfs.File) error {
			if err := file.Sync(); err != nil {
				return err
			}
			// The header need not be synced. An older one has a lower synced length, which
			// is safe.
			_, err := file.WriteAt(encodeStateHeader(f.size), 0)
			return err
		})
		if vfs.IsUnreadable(err) {
			err = s.rewrite(name, err)
		}
		if err != nil {
			return err
		}
		f.dirty = false
	}
	s.dirty.Store(false)
	return nil
}

// rewrite makes up for a sync that failed with cause, after which the system may have
// dropped the appends. If all can still be read back, they go into a new file.
func (s *stateFiles) rewrite(name string, cause error) error {
	s.totals.Errors.Add(1)
	data, end, err := s.parse(name)
	if err == nil && int64(end) < s.files[name].size {
		err = fmt.Errorf("%s has lost its end", s.path(name))
	}
	if err == nil {
		err = s.replace(name, encodeState(data))
	}
	if err != nil {
		return fmt.Errorf("%w; nor could it be written anew: %v", cause, err) //nolint:errorlint // this must not pass for a harmless error
	}
	return nil
}
