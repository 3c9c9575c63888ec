package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// isStdout reports whether name is -, or a path such as /dev/stdout.
func (a *app) isStdout(name string) bool {
	f, ok := a.stdout.(*os.File)
	if name == "-" || !ok {
		return name == "-"
	}
	out, outErr := f.Stat()
	named, namedErr := os.Stat(name)
	return outErr == nil && namedErr == nil && os.SameFile(out, named)
}

// save gives write the destination called name. A regular file appears only if
// write succeeds; a device or a pipe is written as it is.
func (a *app) save(ctx context.Context, name string, write func(io.Writer) error) error {
	old, err := os.Stat(name)
	stream := func() error { return write(a.stdout) }
	switch {
	case a.isStdout(name):
	case errors.Is(err, fs.ErrNotExist):
		return replace(anywhere{}, name, nil, write)
	case err != nil:
		return err
	case old.IsDir():
		return fmt.Errorf("%s is a directory: name a file in it", name)
	case old.Mode().IsRegular():
		name, err = filepath.EvalSymlinks(name)
		if err != nil {
			return err
		}
		return replace(anywhere{}, name, old, write)
	default:
		stream = func() error {
			f, err := os.OpenFile(name, os.O_WRONLY, 0)
			if err != nil {
				return err
			}
			return cmp.Or(write(f), f.Close())
		}
	}
	_, err = abandonable(ctx, func() (struct{}, error) { return struct{}{}, stream() })
	return err
}

// files is where replace may write: anywhere, or inside an os.Root.
type files interface {
	OpenFile(name string, flag int, mode fs.FileMode) (*os.File, error)
	Rename(from, to string) error
	Remove(name string) error
}

type anywhere struct{}

func (anywhere) OpenFile(name string, flag int, mode fs.FileMode) (*os.File, error) {
	return os.OpenFile(name, flag, mode)
}
func (anywhere) Rename(from, to string) error { return os.Rename(from, to) }
func (anywhere) Remove(name string) error     { return os.Remove(name) }

// replace writes a file beside name and renames it. old is nil if there is no
// file of that name yet.
func replace(in files, name string, old fs.FileInfo, write func(io.Writer) error) error {
	mode := fs.FileMode(0o666)
	if old != nil {
		mode = old.Mode().Perm()
	}
	part := filepath.Join(filepath.Dir(name), ".elcache-"+rand.Text()+".part")
	f, err := in.OpenFile(part, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return fmt.Errorf("cannot create %s: %w", name, errors.Unwrap(err))
	}
	err = write(f)
	if err == nil && old != nil {
		err = f.Chmod(mode) // the umask may have narrowed it
	}
	err = cmp.Or(err, f.Close())
	if err == nil {
		err = in.Rename(part, name)
	}
	if err != nil {
		return errors.Join(err, in.Remove(part))
	}
	return nil
}

// abandonable runs f, but does not wait for it long after ctx has ended: no
// context can interrupt the read of a terminal or a write to a full pipe.
func abandonable[T any](ctx context.Context, f func() (T, error)) (T, error) {
	var result, nothing T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = f()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return result, err
	case <-time.After(250 * time.Millisecond):
		return nothing, ctx.Err()
	}
}
