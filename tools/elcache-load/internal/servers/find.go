package servers

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"time"
)

// Find returns the paths of the programs that are installed. elcached may also
// lie beside the running executable.
func Find() map[Program]string {
	paths := make(map[Program]string)
	for _, p := range []Program{ElCache, Memcached, Redis, Nginx, Fio, Aria2, IP} {
		// Debian puts nginx where a user's PATH does not reach.
		places := []string{string(p), filepath.Join("/usr/sbin", string(p))}
		if self, err := os.Executable(); err == nil && p == ElCache {
			places = []string{filepath.Join(filepath.Dir(self), string(p)), string(p)}
		}
		for _, place := range places {
			if path, err := exec.LookPath(place); err == nil {
				paths[p] = path
				break
			}
		}
	}
	return paths
}

// BuildElCache compiles elcached from the checkout around the working
// directory, for g to use.
func (g *Group) BuildElCache(ctx context.Context) error {
	path := filepath.Join(g.dir, string(ElCache))
	out, err := exec.CommandContext(ctx, "go", "build", "-o", path, "github.com/elcache/elcache/tools/elcached").CombinedOutput()
	if err != nil {
		return fmt.Errorf("go build: %w: %s", err, bytes.TrimSpace(out))
	}
	g.paths[ElCache] = path
	return nil
}

// Version returns the version that p reports.
func (g *Group) Version(ctx context.Context, p Program) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	flag := "--version"
	if p == Nginx {
		flag = "-v"
	}
	out, err := exec.CommandContext(ctx, g.paths[p], flag).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", g.paths[p], flag, err, bytes.TrimSpace(out))
	}
	if number := regexp.MustCompile(`\d+\.\d+\S*`).Find(out); number != nil {
		return string(number), nil
	}
	// A build without a number ends with a word in its place.
	out = bytes.TrimSpace(out)
	return string(out[bytes.LastIndexByte(out, ' ')+1:]), nil
}
