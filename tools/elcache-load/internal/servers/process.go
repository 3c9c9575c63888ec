// Package servers starts ElCache, its peers, fio and aria2 as child processes, on
// loopback or across a veth pair and in directories of their own, measures them, and stops them.
package servers

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
)

// Program is the name of an executable.
type Program string

// The programs.
const (
	ElCache   Program = "elcached"
	Memcached Program = "memcached"
	Redis     Program = "redis-server"
	Nginx     Program = "nginx"
	Fio       Program = "fio"
	Aria2     Program = "aria2c"
	IP        Program = "ip"
)

// Title returns p's name in prose.
func (p Program) Title() string {
	switch p {
	case ElCache:
		return "ElCache"
	case Redis:
		return "Redis"
	case Aria2:
		return "aria2"
	}
	return string(p)
}

// NoCore stands for a process that may run anywhere.
const NoCore = -1

// startTimeout bounds the wait for a server to answer.
const startTimeout = 30 * time.Second

// Group is a set of servers that are stopped together.
type Group struct {
	paths   map[Program]string
	dir     string
	core    int
	servers []*Server
	ports   []string
	far     *namespace // see UseVeth
}

// NewGroup returns a group that runs the executables at paths on the given
// core, with their files in a new directory under parent.
func NewGroup(paths map[Program]string, parent string, core int) (*Group, error) {
	dir, err := os.MkdirTemp(parent, "elcache-load-")
	if err == nil {
		dir, err = filepath.Abs(dir)
	}
	if err != nil {
		return nil, err
	}
	return &Group{paths: paths, dir: dir, core: core}, nil
}

// Has reports whether p can be started.
func (g *Group) Has(p Program) bool { return g.paths[p] != "" }

// Path returns p's executable.
func (g *Group) Path(p Program) string { return g.paths[p] }

// Clear kills the servers and removes their files. g can be used again.
func (g *Group) Clear() error {
	var err error
	for _, s := range g.servers {
		err = errors.Join(err, s.Kill(), os.RemoveAll(s.dir))
	}
	err = errors.Join(err, g.far.close())
	g.servers, g.ports, g.far = nil, nil, nil
	return err
}

// Close is Clear for good.
func (g *Group) Close() error { return errors.Join(g.Clear(), os.RemoveAll(g.dir)) }

// Crashes describes the servers that have ended by themselves.
func (g *Group) Crashes() error {
	var err error
	for _, s := range g.servers {
		err = errors.Join(err, s.crash())
	}
	return err
}

// freeAddr returns an address that nothing listens on, and that g has
// not given out already.
func (g *Group) freeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	addr := net.JoinHostPort(g.host(), strconv.Itoa(l.Addr().(*net.TCPAddr).Port))
	if slices.Contains(g.ports, addr) {
		addr, err = g.freeAddr()
	}
	g.ports = append(g.ports, addr)
	return addr, errors.Join(err, l.Close())
}

// Server is a child process.
type Server struct {
	Program  Program
	Protocol protocol.Name
	Addr     string
	HTTPAddr string // if it speaks HTTP
	S3Addr   string // if it speaks S3
	Token    string // if it needs one

	group     *Group
	dir       string
	args, env []string
	cmd       *exec.Cmd
	exited    chan struct{}
	exitErr   error // set before exited closes
	expected  bool  // its end is no crash
}

func (g *Group) newServer(p Program, speaks protocol.Name) (*Server, error) {
	if !g.Has(p) {
		return nil, fmt.Errorf("%s is not installed", p)
	}
	dir, err := os.MkdirTemp(g.dir, string(p)+"-")
	if err != nil {
		return nil, err
	}
	s := &Server{Program: p, Protocol: speaks, group: g, dir: dir}
	g.servers = append(g.servers, s)
	s.Addr, err = g.freeAddr()
	return s, err
}

func (s *Server) logPath() string { return filepath.Join(s.dir, "output.log") }

func (s *Server) launch() error {
	log, err := os.Create(s.logPath())
	if err != nil {
		return err
	}
	cmd := exec.Command(s.group.paths[s.Program], s.args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, log, log
	// The user's own settings must not reach a node: seeds would join it to a real cluster.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ELCACHE_") }), s.env...)
	err = s.group.far.enter(func() error { return start(cmd, s.group.core) })
	if cmd.Process != nil {
		s.cmd, s.exited, s.expected = cmd, make(chan struct{}), false
		go func() {
			s.exitErr = cmd.Wait()
			close(s.exited)
		}()
	}
	return errors.Join(err, log.Close())
}

// runToEnd runs a program that ends by itself.
func (s *Server) runToEnd(ctx context.Context) error {
	if err := s.launch(); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return errors.Join(ctx.Err(), s.Kill())
	case <-s.exited:
	}
	err := s.crash()
	s.expected = true
	if s.exitErr != nil {
		return err
	}
	return nil
}

func (s *Server) running() bool {
	select {
	case <-s.exited:
		return false
	default:
		return s.cmd != nil
	}
}

func (s *Server) crash() error {
	if s.cmd == nil || s.expected || s.running() {
		return nil
	}
	return fmt.Errorf("%s ended (%v): %s", s.Program, s.cmd.ProcessState, s.output())
}

// output returns the start of what s printed last, where a panic names its cause.
func (s *Server) output() []byte {
	const shown = 4 << 10
	log, err := os.ReadFile(s.logPath())
	if err != nil {
		return []byte(err.Error())
	}
	from := max(len(log)-shown, 0)
	if i := bytes.Index(log, []byte("panic: ")); i >= 0 {
		from = i
	}
	return bytes.TrimSpace(log[from:min(from+shown, len(log))])
}

// Kill ends s as kill -9 does, and waits for it.
func (s *Server) Kill() error {
	if !s.running() {
		return nil
	}
	s.expected = true
	if err := s.cmd.Process.Signal(syscall.SIGKILL); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	<-s.exited
	return nil
}

// Restart starts a killed server again, with the same address and files. It
// returns as soon as the port is open.
func (s *Server) Restart(ctx context.Context) error {
	if err := s.launch(); err != nil {
		return err
	}
	return s.Await(ctx, "listen", startTimeout, func(ctx context.Context) error {
		c, err := new(net.Dialer).DialContext(ctx, "tcp", s.Addr)
		if err != nil {
			return err
		}
		return c.Close()
	})
}

// Await repeats try until it succeeds, s ends, or the limit has passed.
func (s *Server) Await(ctx context.Context, what string, limit time.Duration, try func(context.Context) error) error {
	const pause = 5 * time.Millisecond
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		err := try(limited)
		if err == nil {
			return nil
		}
		select {
		case <-time.After(pause):
		case <-s.exited:
			return cmp.Or(s.crash(), err)
		case <-limited.Done():
			return cmp.Or(ctx.Err(), fmt.Errorf("%s did not %s within %v: %w", s.Program, what, limit, err))
		}
	}
}

// CPU returns the processor time that s has used, in the kernel too.
func (s *Server) CPU() (time.Duration, error) { return cpuTime(s.cmd.Process.Pid) }

// Resident returns s's resident memory in bytes.
func (s *Server) Resident() (int64, error) { return resident(s.cmd.Process.Pid) }
