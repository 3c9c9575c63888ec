package servers

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// downloadDir makes a directory for a file of the given size, in memory if there is
// room: a disk would hold aria2 back, and a reader that keeps nothing would look better.
func (g *Group) downloadDir(size uint64) (string, error) {
	const inMemory = "/dev/shm"
	var fs syscall.Statfs_t
	if syscall.Statfs(inMemory, &fs) == nil && fs.Bavail*uint64(fs.Bsize) > 2*size {
		if dir, err := os.MkdirTemp(inMemory, "elcache-load-"); err == nil {
			return dir, nil
		}
	}
	return os.MkdirTemp(g.dir, "download-")
}

// Download has aria2 fetch size bytes at url, over the given number of connections, and
// returns how long that took. verify then reads the file, which is removed.
func (g *Group) Download(ctx context.Context, url string, size uint64, connections int, verify func(io.Reader) error) (_ time.Duration, err error) {
	s, err := g.newServer(Aria2, "")
	if err != nil {
		return 0, err
	}
	dir, err := g.downloadDir(size)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	const name = "download"
	count := strconv.Itoa(connections)
	s.args = []string{
		"--no-conf", "--no-netrc", "--no-proxy=127.0.0.1", "--max-tries=1", "--summary-interval=0", "--show-console-readout=false",
		"--max-connection-per-server=" + count, "--split=" + count, "--min-split-size=1M", "--file-allocation=none",
		"--dir=" + dir, "--out=" + name, url,
	}
	began := time.Now()
	if err := s.runToEnd(ctx); err != nil {
		return 0, err
	}
	took := time.Since(began)
	file, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return 0, err
	}
	return took, errors.Join(verify(file), file.Close())
}
