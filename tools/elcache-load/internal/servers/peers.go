package servers

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
)

// Tuning is what a peer is set up to do best.
type Tuning uint8

// The tunings.
const (
	ForSpeed Tuning = iota
	ForMemory
)

func hasHugePages() bool {
	modes, err := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	return err == nil && !bytes.Contains(modes, []byte("[never]"))
}

// Start starts a server with the given memory in bytes and no persistence, and
// waits until it answers. nginx keeps its files in the page cache instead.
func (g *Group) Start(ctx context.Context, p Program, memory int64, tuning Tuning) (*Server, error) {
	var speaks protocol.Name
	var configure func(s *Server, port string, memory int64) error
	switch p {
	case ElCache:
		return g.StartNode(ctx, Node{Memory: memory})
	case Memcached:
		speaks, configure = protocol.Memcached, configureMemcached
	case Redis:
		speaks, configure = protocol.Redis, configureRedis
	case Nginx:
		speaks, configure = protocol.HTTP, configureNginx
	default:
		return nil, fmt.Errorf("%s is not a server", p)
	}
	s, err := g.newServer(p, speaks)
	if err != nil {
		return nil, err
	}
	_, port, err := net.SplitHostPort(s.Addr)
	if err == nil {
		err = configure(s, port, memory)
	}
	if err != nil {
		return nil, err
	}
	if p == Memcached && tuning == ForSpeed && hasHugePages() {
		s.args = append(s.args, "--enable-largepages") // which takes all of its memory at once
	}
	return s, s.Restart(ctx)
}

func configureMemcached(s *Server, port string, memory int64) error {
	s.args = []string{
		"--listen=" + s.group.host(), "--port=" + port, "--udp-port=0", "--threads=1",
		"--memory-limit=" + strconv.FormatInt(memory>>20, 10), "--max-item-size=8m",
		// By default it leaves a connection after 20 requests, which splits a pipeline's replies.
		"--max-reqs-per-event=" + strconv.Itoa(protocol.MaxDepth),
	}
	if os.Geteuid() == 0 {
		s.args = append(s.args, "--user=root")
	}
	return nil
}

func configureRedis(s *Server, port string, memory int64) error {
	s.args = []string{
		"--bind", s.group.host(), "--protected-mode", "no", "--port", port, "--save", "", "--appendonly", "no",
		"--maxmemory", strconv.FormatInt(memory, 10), "--maxmemory-policy", "allkeys-lru",
	}
	return nil
}

// Without a master process nginx neither forks nor changes its user, so there
// is one process to measure and to stop. Paths are relative to its directory.
const nginxConfig = `daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events { worker_connections 1024; }
http {
	access_log off;
	log_not_found off;
	sendfile on;
	tcp_nopush on;
	open_file_cache max=512;
	keepalive_requests 1000000000;
	keepalive_timeout 1h;
	client_max_body_size 0;
	client_body_buffer_size 4m; # so a file is written at once, into large folios
	client_body_temp_path body;
	proxy_temp_path proxy;
	fastcgi_temp_path fastcgi;
	uwsgi_temp_path uwsgi;
	scgi_temp_path scgi;
	server {
		listen %s;
		root files;
		dav_methods PUT;
		create_full_put_path on;
	}
}
`

func configureNginx(s *Server, _ string, _ int64) error {
	config := filepath.Join(s.dir, "nginx.conf")
	s.HTTPAddr, s.args = s.Addr, []string{"-p", s.dir, "-c", config, "-e", "stderr"}
	return os.WriteFile(config, fmt.Appendf(nil, nginxConfig, s.Addr), 0o600)
}
