package servers

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// Download has aria2 fetch url into a file, over the given number of connections, and
// returns how long that took. verify then reads the file, which is removed.
func (g *Group) Download(ctx context.Context, url string, connections int, verify func(io.Reader) error) (time.Duration, error) {
	s, err := g.newServer(Aria2, "")
	if err != nil {
		return 0, err
	}
	const name = "download"
	count := strconv.Itoa(connections)
	s.args = []string{
		"--no-conf", "--no-netrc", "--no-proxy=127.0.0.1", "--max-tries=1", "--summary-interval=0", "--show-console-readout=false",
		"--max-connection-per-server=" + count, "--split=" + count, "--min-split-size=1M", "--file-allocation=none", "--out=" + name, url,
	}
	began := time.Now()
	if err := s.runToEnd(ctx); err != nil {
		return 0, err
	}
	took := time.Since(began)
	file, err := os.Open(filepath.Join(s.dir, name))
	if err != nil {
		return 0, err
	}
	return took, errors.Join(verify(file), file.Close(), os.Remove(file.Name()))
}
