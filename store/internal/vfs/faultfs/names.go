package faultfs

import (
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/elcache/elcache/store/internal/vfs"
)

func parts(name string) []string {
	return strings.FieldsFunc(path.Clean("/"+name), func(r rune) bool { return r == '/' })
}

func (v *volume) find(name string) (*node, error) {
	n := v.root
	for _, part := range parts(name) {
		n = n.entries[part]
		if n == nil {
			return nil, syscall.ENOENT
		}
	}
	return n, nil
}

// at runs an operation on the node of the given name.
func (f *FS) at(kind, name string, op func(*node) error) error {
	return f.do(kind, name, func() error {
		n, err := f.find(name)
		if err != nil {
			return err
		}
		return op(n)
	})
}

func (v *volume) parent(name string) (dir *node, base string, err error) {
	dir, err = v.find(path.Dir(name))
	if err == nil && dir.entries == nil {
		err = syscall.ENOTDIR
	}
	return dir, path.Base(name), err
}

// Open implements vfs.FS.
func (f *FS) Open(name string, mode vfs.Mode) (opened vfs.File, err error) {
	err = f.do("open", name, func() error {
		dir, base, err := f.parent(name)
		switch {
		case err != nil:
			return err
		case mode&vfs.Direct != 0 && f.noDirect:
			return syscall.EINVAL
		case dir.entries[base] == nil && mode&vfs.Create == 0:
			return syscall.ENOENT
		case dir.entries[base] == nil:
			f.edit(dir, edit{base: f.newNode(false)})
		case dir.entries[base].entries != nil:
			return syscall.EISDIR
		}
		opened = &file{fs: f, node: dir.entries[base], name: name, mode: mode}
		return nil
	})
	return opened, err
}

// Mkdir implements vfs.FS.
func (f *FS) Mkdir(name string) error {
	return f.do("mkdir", name, func() error {
		dir := f.root
		for _, part := range parts(name) {
			if dir.entries[part] == nil {
				if err := f.grow(vfs.PageSize); err != nil {
					return err
				}
				f.edit(dir, edit{part: f.newNode(true)})
			}
			dir = dir.entries[part]
			if dir.entries == nil {
				return syscall.ENOTDIR
			}
		}
		return nil
	})
}

// Remove implements vfs.FS.
func (f *FS) Remove(name string) error {
	return f.at("remove", name, func(n *node) error {
		if len(n.entries) > 0 {
			return syscall.ENOTEMPTY
		}
		return f.unlink(name)
	})
}

// RemoveAll removes a directory and all in it, as another process might.
func (f *FS) RemoveAll(name string) (err error) {
	f.locked(func() { err = f.unlink(name) })
	return err
}

func (v *volume) unlink(name string) error {
	n, err := v.find(name)
	if err != nil {
		return err
	}
	for child := range n.entries {
		if err := v.unlink(path.Join(name, child)); err != nil {
			return err
		}
	}
	dir, base, err := v.parent(name)
	if err == nil {
		v.edit(dir, edit{base: nil})
	}
	return err
}

// Rename implements vfs.FS. Between two directories, a power cut may keep
// either half of it.
func (f *FS) Rename(from, to string) error {
	return f.at("rename", from, func(n *node) error {
		target, base, err := f.parent(to)
		if err != nil {
			return err
		}
		source, old, err := f.parent(from)
		if source == target {
			f.edit(target, edit{old: nil, base: n})
		} else {
			f.edit(target, edit{base: n})
			f.edit(source, edit{old: nil})
		}
		return err
	})
}

// Link implements vfs.FS.
func (f *FS) Link(from, to string) error {
	return f.at("link", from, func(n *node) error {
		dir, base, err := f.parent(to)
		if err != nil {
			return err
		}
		if dir.entries[base] != nil {
			return syscall.EEXIST
		}
		f.edit(dir, edit{base: n})
		return nil
	})
}

// List implements vfs.FS.
func (f *FS) List(dir string) (names []string, err error) {
	err = f.at("list", dir, func(n *node) error {
		if n.entries == nil {
			return syscall.ENOTDIR
		}
		names = slices.Sorted(maps.Keys(n.entries))
		return nil
	})
	return names, err
}

// Stat implements vfs.FS.
func (f *FS) Stat(name string) (info vfs.Info, err error) {
	err = f.at("stat", name, func(n *node) error { info = n.info(); return nil })
	return info, err
}

// SetModTime implements vfs.FS.
func (f *FS) SetModTime(name string, unixNano int64) error {
	return f.at("settime", name, func(n *node) error { n.modTime = unixNano; return nil })
}

// SyncDir implements vfs.FS.
func (f *FS) SyncDir(dir string) error {
	return f.at("syncdir", dir, func(n *node) error { n.sync(); return nil })
}

// Free implements vfs.FS.
func (f *FS) Free(dir string) (bytes int64, err error) {
	err = f.at("free", dir, func(*node) error { bytes = max(f.capacity-f.used, 0); return nil })
	return bytes, err
}
