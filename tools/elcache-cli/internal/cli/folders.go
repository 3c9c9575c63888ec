package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// folderPrefix makes "models" stand for "models/", and so not for "models-old/".
func folderPrefix(prefix string) string {
	if prefix == "" || isFolder(prefix) {
		return prefix
	}
	return prefix + "/"
}

// putFolder stores each file under dir at its path after prefix.
func (a *app) putFolder(ctx context.Context, c *client.Client, prefix, dir string, options []client.WriteOption) error {
	prefix = folderPrefix(prefix)
	items, err := filesOf(ctx, prefix, dir)
	if err != nil {
		return err
	}
	return a.bulk(ctx, prefix, "stored", items, func(ctx context.Context, it item, bar progress) (int64, error) {
		name := filepath.Join(dir, filepath.FromSlash(it.key[len(prefix):]))
		info, err := os.Stat(name)
		if err != nil {
			return 0, err
		}
		if !info.Mode().IsRegular() { // opening a pipe would wait for a writer
			return 0, errors.New("it is neither a file nor a link to one")
		}
		f, err := os.Open(name)
		if err != nil {
			return 0, err
		}
		defer func() { _ = f.Close() }() // it was only read
		stored, err := c.PutFrom(ctx, it.key, &sizedReader{io.TeeReader(f, bar), info.Size()}, options...)
		return stored.Size, err
	})
}

// filesOf returns an item for everything under dir that is not a folder.
func filesOf(ctx context.Context, prefix, dir string) (items []item, err error) {
	info, err := os.Stat(dir)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory: leave out -r to store one file", dir)
	}
	// The trailing separator makes WalkDir follow dir if that is a link to a folder.
	err = filepath.WalkDir(dir+string(filepath.Separator), func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return errors.Join(err, ctx.Err())
		}
		path, err := filepath.Rel(dir, name)
		it := item{key: prefix + filepath.ToSlash(path)}
		if info, err := os.Stat(name); err == nil { // on an error, the put of this file reports it
			it.size = info.Size()
		}
		items = append(items, it)
		return err
	})
	return items, err
}

// getFolder writes each value under prefix to its path in dir. An os.Root keeps it inside dir,
// whatever links that has.
func (a *app) getFolder(ctx context.Context, c *client.Client, prefix, dir string, options []client.ReadOption) error {
	prefix = folderPrefix(prefix)
	items, err := a.keysToGet(ctx, c, prefix)
	if err != nil {
		return err
	}
	if len(items) == 0 {
		return about(prefix, client.ErrNotFound)
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }() // each file has been closed by itself
	return a.bulk(ctx, prefix, "fetched", items, func(ctx context.Context, it item, bar progress) (size int64, err error) {
		path := it.key[len(prefix):]
		if isFolder(it.key) && it.size == 0 {
			return 0, makeFolder(root, strings.TrimSuffix(path, "/"))
		}
		name, err := localName(path)
		if err != nil {
			return 0, err
		}
		if err := root.MkdirAll(filepath.Dir(name), 0o777); err != nil {
			return 0, err
		}
		old, err := root.Lstat(name)
		if err != nil || !old.Mode().IsRegular() { // a link is replaced, and not written through
			old = nil
		}
		err = replace(root, name, old, func(w io.Writer) error {
			size, err = c.GetTo(ctx, it.key, io.MultiWriter(w, bar), options...)
			return err
		})
		return size, err
	})
}

// keysToGet takes an origin's listing where there is one, since the cache may have only a part.
func (a *app) keysToGet(ctx context.Context, c *client.Client, prefix string) ([]item, error) {
	items, err := itemsOf(ctx, c, client.Listing{Prefix: prefix, Source: wire.KeysAll})
	if !errors.Is(err, client.ErrUnsupported) {
		return items, err
	}
	if err := a.warn(fmt.Errorf("only the keys that are cached are fetched: %w", err)); err != nil {
		return nil, err
	}
	return itemsOf(ctx, c, client.Listing{Prefix: prefix})
}

func makeFolder(root *os.Root, path string) error {
	if path == "" {
		return nil
	}
	name, err := localName(path)
	if err != nil {
		return err
	}
	return root.MkdirAll(name, 0o777)
}

// localName refuses a path that leads out of its folder, or that could name the same file as
// another key does, as a//b and a/b would.
func localName(path string) (string, error) {
	for part := range strings.SplitSeq(path, "/") {
		if part == "" || part == "." || part == ".." || strings.ContainsRune(part, 0) {
			return "", fmt.Errorf("the key cannot be a file in the folder: it has the part %q", part)
		}
	}
	return filepath.FromSlash(path), nil
}
