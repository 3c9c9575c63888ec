package gocache

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/rogpeppe/go-internal/cache"
)

// local is a directory in the format of the go command's own cache. Its Trim drops
// what has not been used for five days.
type local struct {
	*cache.Cache
	dir string
}

func openLocal(dir string) (*local, error) {
	dir, err := filepath.Abs(dir) // the go command needs absolute paths
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, err
	}
	c, err := cache.Open(dir)
	return &local{c, dir}, err
}

var errWrongHash = errors.New("the output does not match its hash")

// add stores body as an action's output, if it has the given SHA-256.
func (l *local) add(action cache.ActionID, sum []byte, body io.Reader) (_ cache.OutputID, err error) {
	// The cache reads an output twice, and one may be too large for memory.
	spool, err := os.CreateTemp(l.dir, "spool")
	if err != nil {
		return cache.OutputID{}, err
	}
	defer func() { err = errors.Join(err, spool.Close()) }()
	if err := os.Remove(spool.Name()); err != nil { // at once, so that a kill leaves nothing behind
		return cache.OutputID{}, err
	}
	hash := sha256.New()
	if _, err := io.Copy(io.MultiWriter(spool, hash), body); err != nil {
		return cache.OutputID{}, err
	}
	if !bytes.Equal(hash.Sum(nil), sum) {
		return cache.OutputID{}, errWrongHash
	}
	output, _, err := l.PutNoVerify(action, spool)
	return output, err
}
