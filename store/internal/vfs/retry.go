package vfs

import "time"

// A read or a write at an offset can be repeated, and a device's errors often pass.
// A file's Sync cannot: after a failure, the system may have dropped the data.
const (
	maxTries = 3
	// retryTime ends the retries early, so that a device which is slow to fail is not
	// mistaken for one that hangs.
	retryTime = time.Second
)

// Retrying returns an FS that repeats reads, writes and syncs of directories that fail with
// an I/O error. It calls repeated before each new try.
func Retrying(fsys FS, repeated func()) FS { return retryingFS{fsys, retrier{repeated}} }

// Retry repeats an operation in the same way.
func Retry(repeated func(), op func() error) error { return retrier{repeated}.try(op) }

type retrier struct{ repeated func() }

func (r retrier) try(op func() error) error {
	began := time.Now()
	err := op()
	for tries := 1; IsUnreadable(err) && tries < maxTries && time.Since(began) < retryTime; tries++ {
		r.repeated()
		err = op()
	}
	return err
}

type retryingFS struct {
	FS
	retrier
}

func (r retryingFS) Open(name string, mode Mode) (File, error) {
	f, err := r.FS.Open(name, mode)
	if err != nil {
		return nil, err
	}
	return retryingFile{f, r.retrier}, nil
}

func (r retryingFS) SyncDir(name string) error {
	return r.try(func() error { return r.FS.SyncDir(name) })
}

type retryingFile struct {
	File
	retrier
}

func (f retryingFile) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.try(func() (err error) { n, err = f.File.ReadAt(p, offset); return err })
	return n, err
}

func (f retryingFile) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.try(func() (err error) { n, err = f.File.WriteAt(p, offset); return err })
	return n, err
}

func (f retryingFile) ReadV(bufs [][]byte, offset int64) error {
	return f.try(func() error { return f.File.ReadV(bufs, offset) })
}

func (f retryingFile) WriteV(bufs [][]byte, offset int64) error {
	return f.try(func() error { return f.File.WriteV(bufs, offset) })
}
