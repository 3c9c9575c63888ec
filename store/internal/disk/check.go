package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/vfs"
)

// Report is what Check found.
type Report struct {
	Records, Chunks int   // the intact ones
	Bytes           int64 // of the log and chunk files, as du counts them
	Problems        []string
}

// Check reads and verifies everything in a stopped node's directory, and changes
// nothing. A torn end of a log, temporary files and files of others are no
// problem; a chunk that a power cut tore is one.
func Check(dir string) (Report, error) { return CheckFS(vfs.OS{}, dir) }

// CheckFS is Check on any filesystem.
func CheckFS(fsys vfs.FS, dir string) (Report, error) {
	c := checker{Options: Options{FS: fsys, Dir: dir}}
	if err := c.run(); err != nil {
		return Report{}, fmt.Errorf("disk directory %s: %w", dir, err)
	}
	return c.Report, nil
}

type checker struct {
	Options
	Report
	totals accounting.Totals
}

func (c *checker) problem(format string, args ...any) {
	c.Problems = append(c.Problems, fmt.Sprintf(format, args...))
}

func (c *checker) run() error {
	h, err := lockDir(c.FS, c.Dir, vfs.Read)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("it is no ElCache directory: %w", err)
	} else if err != nil {
		return err
	}
	c.Hash = h.hash
	checks := []func() error{c.logs, c.states, c.chunks}
	if !h.valid {
		c.problem("%s is damaged: the next start discards all records", c.path(markerName))
		checks = nil // without it, the chunk hash is unknown
	} else if h.void {
		c.problem("the records are marked as possibly stale: the next start discards them")
		checks = checks[2:]
	}
	for _, check := range checks {
		if err := check(); errors.Is(err, fs.ErrNotExist) || vfs.IsUnreadable(err) {
			c.problem("%v", err)
		} else if err != nil {
			return errors.Join(err, h.file.Close())
		}
	}
	return h.file.Close()
}

func (c *checker) measure(path string) (size int64, err error) {
	info, err := c.FS.Stat(path)
	c.Bytes += info.Used
	return info.Size, err
}

func (c *checker) logs() (err error) {
	files, err := recordlog.List(c.FS, c.path(logsName))
	if err != nil {
		return err
	}
	var total int64
	var tags []uint64
	for _, f := range files {
		size, err := c.measure(f.Name)
		if err != nil {
			return err
		}
		total, tags = total+size, append(tags, f.Tag)
	}
	// An index entry is smaller than twice its record, and untouched blocks take no memory.
	a, err := arena.New(int(min(2*total/arena.BlockSize, 1<<21))+16, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, a.Close()) }()
	for _, tag := range slices.Compact(tags) {
		account := &accounting.Account{Totals: &c.totals}
		account.Index.SetLimit(unlimited)
		ranks, err := order.New(order.Config{Arena: a, Policy: policy.Config{Name: "lru"}, Memory: &account.Index})
		if err != nil {
			return err
		}
		records, problems, err := recordlog.Check(recordlog.Config{FS: c.FS, Dir: c.path(logsName), Tag: tag, Arena: a, Account: account, Order: ranks})
		ranks.Close()
		if err != nil {
			return err
		}
		c.Records, c.Problems = c.Records+records, append(c.Problems, problems...)
	}
	return nil
}

func (c *checker) states() error {
	s := stateFiles{fs: c.FS, dir: c.path(stateName), totals: &c.totals}
	files, err := s.list()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if _, err := s.read(name); err != nil {
			c.problem("%v", err)
		}
	}
	return err
}

func (c *checker) chunks() error {
	root := c.path(chunksName)
	inv, err := chunkdir.List(c.FS, root)
	if err != nil {
		return err
	}
	for _, path := range inv.Short {
		c.problem("%s has the wrong length", path)
	}
	for _, f := range inv.Files {
		if _, err := c.measure(f.Path(root)); err != nil {
			return err
		}
		if err := f.Verify(c.FS, root, c.Hash); err != nil {
			c.problem("%s: %v", f.Path(root), err)
		} else {
			c.Chunks++
		}
	}
	return nil
}
