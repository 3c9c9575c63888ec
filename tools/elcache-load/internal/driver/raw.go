package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
)

// raw is the driver that writes a protocol's bytes itself.
type raw struct {
	target Target
	conns  []*conn
}

// conn is one connection of the raw driver.
type conn struct {
	*protocol.Session
	target *Target
	addr   string
	fd     int    // -1 while there is none
	carry  []byte // the start of a reply's head, from the last read

	// The rest belongs to the loop of the current run.
	stream   *stream
	progress time.Duration // when bytes last moved
	queued   bool          // in its stream's ready queue
	blocked  bool          // waiting to be writable
}

func openRaw(ctx context.Context, t Target) (Driver, error) {
	r := &raw{target: t}
	for i := range t.Connections {
		c := &conn{target: &r.target, addr: t.Addrs[i%len(t.Addrs)], fd: -1}
		host := c.addr
		if network(c.addr) == "unix" {
			host = "localhost"
		}
		var err error
		c.Session, err = protocol.New(t.Protocol, host, t.Depth)
		if err == nil {
			err = c.dial(ctx)
		}
		if err != nil {
			return nil, errors.Join(err, r.Close())
		}
		r.conns = append(r.conns, c)
	}
	return r, nil
}

func network(addr string) string {
	if strings.Contains(addr, "/") {
		return "unix"
	}
	return "tcp"
}

// dial connects and greets, then takes the socket away from Go's own poller,
// which would otherwise be woken by every reply.
func (c *conn) dial(ctx context.Context) error {
	dialer := net.Dialer{Timeout: c.target.Timeout}
	nc, err := dialer.DialContext(ctx, network(c.addr), c.addr)
	if err != nil {
		return err
	}
	err = c.greet(ctx, nc)
	if err == nil {
		c.fd, err = duplicate(nc)
	}
	err = errors.Join(err, nc.Close())
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w", c.addr, err), c.close())
	}
	return nil
}

func (c *conn) greet(ctx context.Context, nc net.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, c.target.Timeout)
	defer cancel()
	// This fails only on a closed connection, which has no read to interrupt.
	defer context.AfterFunc(ctx, func() { _ = nc.SetDeadline(time.Now()) })()
	return c.Greet(nc, c.target.Token)
}

func duplicate(nc net.Conn) (int, error) {
	rc, err := nc.(syscall.Conn).SyscallConn()
	if err != nil {
		return -1, err
	}
	fd := -1
	controlErr := rc.Control(func(original uintptr) { fd, err = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(controlErr, err)
}

func (c *conn) close() error {
	fd := c.fd
	c.fd, c.carry = -1, nil
	if fd < 0 {
		return nil
	}
	return unix.Close(fd)
}

func (r *raw) Close() error {
	var err error
	for _, c := range r.conns {
		err = errors.Join(err, c.close())
	}
	return err
}

// streams splits the connections and the job into n shares.
func (r *raw) streams(job Job, n int) ([]*worker, []*stream, error) {
	workers, err := newWorkers(job, n)
	if err != nil {
		return nil, nil, err
	}
	streams := make([]*stream, n)
	for i, l := range workers {
		streams[i] = &stream{worker: l, conns: r.conns[i*len(r.conns)/n : (i+1)*len(r.conns)/n]}
	}
	return workers, streams, nil
}

func (r *raw) Run(ctx context.Context, job Job) (Result, error) {
	workers, streams, err := r.streams(job, r.target.Threads)
	if err != nil {
		return Result{}, err
	}
	loops := make([]loop, len(streams))
	group, ctx := errgroup.WithContext(ctx)
	for i := range loops {
		loops[i].streams = streams[i : i+1]
		group.Go(func() error { return loops[i].run(ctx) })
	}
	err = group.Wait()
	result := summarize(workers)
	for i := range loops {
		result.Busy = max(result.Busy, loops[i].busy())
	}
	return result, err
}

// Beside runs two jobs at once, on the connections of two raw drivers. They
// share one loop, which turns from one to the other far sooner than the
// operating system would between two threads on one core.
func Beside(ctx context.Context, drivers [2]Driver, jobs [2]Job) (results [2]Result, err error) {
	var l loop
	for i, d := range drivers {
		r, ok := d.(*raw)
		if !ok {
			return results, errors.New("only raw drivers can share a loop")
		}
		_, streams, err := r.streams(jobs[i], 1)
		if err != nil {
			return results, err
		}
		l.streams = append(l.streams, streams...)
	}
	err = l.run(ctx)
	for i, s := range l.streams {
		results[i] = summarize([]*worker{s.worker})
		results[i].Busy = l.busy()
	}
	return results, err
}
