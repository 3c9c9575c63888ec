package pump

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

type rig struct {
	*testing.T
	*Splicer
	values int
}

func newRig(t *testing.T) *rig {
	const memory = 64 << 20
	st, err := store.Open(store.Options{Memory: memory})
	must(t, err)
	s := NewSplicer(st, memory, time.Millisecond, slog.New(slog.NewTextHandler(t.Output(), nil)))
	t.Cleanup(func() {
		s.Close()
		must(t, st.Close())
	})
	return &rig{T: t, Splicer: s}
}

// window returns a new chunk's first bytes, which stay pinned and have been sent often enough to be spliced anywhere.
func (r *rig) window() [][]byte {
	r.values++
	key, value := fmt.Append(nil, r.values), make([]byte, wire.ChunkSize)
	_, err := rand.NewChaCha8([32]byte{byte(r.values)}).Read(value)
	must(r.T, err)
	_, err = r.store.Put(r.Context(), key, bytes.NewReader(value), store.PutOptions{})
	must(r.T, err)
	reader, err := r.store.Get(r.Context(), key, wire.Range{})
	must(r.T, err)
	r.Cleanup(func() { must(r.T, reader.Close()) })
	parts, err := reader.Next(r.Context(), Window)
	must(r.T, err)
	for range 100 {
		for _, part := range parts {
			r.store.AllowSplice(part, func(store.PageID) bool { return false })
		}
	}
	return parts
}

// connect returns a socket that is full before it has taken a window, and its other end.
func (r *rig) connect(network, address, congestion string) (peerSocket, net.Conn) {
	l, err := new(net.ListenConfig).Listen(r.Context(), network, address)
	must(r.T, err)
	near, err := new(net.Dialer).DialContext(r.Context(), network, l.Addr().String())
	must(r.T, err)
	far, err := l.Accept()
	must(r.T, errors.Join(err, l.Close()))
	r.Cleanup(func() { _, _ = near.Close(), far.Close() }) // a test may have closed them
	raw, err := near.(syscall.Conn).SyscallConn()
	must(r.T, err)
	must(r.T, raw.Control(func(fd uintptr) {
		must(r.T, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, 128<<10))
		if congestion != "" && unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion) != nil {
			r.Skipf("%s is not available", congestion)
		}
	}))
	tcp, _ := near.(*net.TCPConn)
	return peerSocket{tcp, newSender(r.Splicer, raw)}, far
}

func (r *rig) connectTCP() (peerSocket, net.Conn) { return r.connect("tcp", "127.0.0.1:0", "reno") }

// fill sends until the socket is full, and returns what is left.
func (r *rig) fill(s peerSocket, parts [][]byte) (rest [][]byte) {
	must(r.T, s.sender.raw.Control(func(fd uintptr) {
		var err error
		rest, _, err = s.sender.send(int(fd), slices.Clone(parts))
		must(r.T, err)
	}))
	return rest
}

// finish sends the rest, and checks that all of parts arrive.
func (r *rig) finish(s peerSocket, far net.Conn, parts, rest [][]byte) {
	r.Helper()
	want, done := slices.Concat(parts...), make(chan error, 1)
	go func() {
		buffers := net.Buffers(slices.Clone(rest))
		_, err := s.WriteBuffers(&buffers)
		done <- err
	}()
	got := make([]byte, len(want))
	_, err := io.ReadFull(far, got)
	must(r.T, errors.Join(err, <-done))
	if !bytes.Equal(got, want) {
		r.Error("wrong bytes arrived")
	}
}

func TestAFullSocketLeavesNothingInThePipe(t *testing.T) {
	r := newRig(t)
	for range cap(r.pipes) - 1 { // so that all share one
		p := <-r.pipes
		t.Cleanup(func() { r.pipes <- p })
	}
	var finish []func()
	for range 3 {
		// Bytes of the Go heap, which are copied, come before, between and after.
		window := r.window()
		parts := slices.Concat([][]byte{[]byte("head"), nil, window[0][100:]}, window[1:4], [][]byte{[]byte("between")}, window[4:], [][]byte{[]byte("tail")})
		s, far := r.connectTCP()
		rest := r.fill(s, parts)
		if len(rest) == 0 {
			t.Fatal("the socket took everything")
		}
		finish = append(finish, func() { r.finish(s, far, parts, rest) })
	}
	for _, f := range finish {
		f()
	}
	if r.Sent() < Window {
		t.Errorf("%d bytes were spliced", r.Sent())
	}
	eventually(t, "no page counts", func() bool { return r.Held() == 0 })
}

func TestBeyondTheLimitPagesAreCopied(t *testing.T) {
	r := newRig(t)
	r.maxPages = 1
	counted, other := r.window()[:8], r.window()[:8]
	stalled, stalledFar := r.connectTCP()
	rest := r.fill(stalled, counted)

	before := r.Sent()
	s, far := r.connectTCP()
	r.finish(s, far, other, other)
	if r.Sent() != before || r.Held() != store.PageSize {
		t.Errorf("%d more bytes were spliced, and %d are held", r.Sent()-before, r.Held())
	}
	r.finish(s, far, counted, counted)
	if r.Sent() == before {
		t.Error("a page that counts already was copied")
	}

	r.finish(stalled, stalledFar, counted, rest)
	eventually(t, "no page counts", func() bool { return r.Held() == 0 })
	before = r.Sent()
	r.finish(s, far, other, other)
	if r.Sent() == before {
		t.Error("there was room again, but nothing was spliced")
	}
}

func TestAClosedSocketCountsOnlyIfItHasBytesToSend(t *testing.T) {
	r := newRig(t)
	r.linger = time.Hour
	parts := r.window()
	s, far := r.connectTCP()
	r.finish(s, far, parts, parts)
	eventually(t, "all is acknowledged", func() (done bool) {
		must(t, s.sender.raw.Control(func(fd uintptr) { done = unacknowledged(int(fd)) == 0 }))
		return done
	})
	must(t, s.Close())
	if r.Held() != 0 {
		t.Errorf("%d bytes are held for a socket that has sent everything", r.Held())
	}

	for _, linger := range []time.Duration{time.Millisecond, time.Hour} {
		r.linger = linger
		s, _ := r.connectTCP()
		r.fill(s, parts)
		must(t, s.Close())
		eventually(t, "the sender is done", func() bool {
			s.sender.mu.Lock()
			defer s.sender.mu.Unlock()
			return s.sender.timer == nil
		})
		eventually(t, "the page counts only while it lingers", func() bool { return (r.Held() > 0) == (linger == time.Hour) })
	}
}

func TestWhatIsNotSplicedIsCopied(t *testing.T) {
	for name, connect := range map[string]func(*rig) (peerSocket, net.Conn){
		"BBR over loopback": func(r *rig) (peerSocket, net.Conn) { return r.connect("tcp", "127.0.0.1:0", "bbr") },
		"a Unix socket":     func(r *rig) (peerSocket, net.Conn) { return r.connect("unix", filepath.Join(r.TempDir(), "s"), "") },
		"no pipe is free": func(r *rig) (peerSocket, net.Conn) {
			for range cap(r.pipes) {
				p := <-r.pipes
				r.Cleanup(func() { r.pipes <- p })
			}
			return r.connectTCP()
		},
		"vmsplice fails": func(r *rig) (peerSocket, net.Conn) {
			for range cap(r.pipes) {
				(<-r.pipes).close()
				r.pipes <- &pipe{fds: []int{-1, -1, -1}}
			}
			return r.connectTCP()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			parts := r.window()
			s, far := connect(r)
			r.finish(s, far, parts, parts)
			if r.Sent() != 0 {
				t.Errorf("%d bytes were spliced", r.Sent())
			}
		})
	}
}

func TestAResetIsAnErrorAndSpoilsNoPipe(t *testing.T) {
	r := newRig(t)
	parts := r.window()
	s, far := r.connectTCP()
	must(t, far.Close())
	eventually(t, "the write fails", func() bool {
		buffers := net.Buffers(slices.Clone(parts))
		_, err := s.WriteBuffers(&buffers)
		return err != nil
	})
	parts, before := r.window(), r.Sent()
	s, far = r.connectTCP()
	r.finish(s, far, parts, parts)
	if r.Sent()-before < Window/2 {
		t.Errorf("%d bytes were spliced", r.Sent()-before)
	}
}

// The kernel would keep a closed socket, and so its pages, for minutes after they have stopped counting.
func TestAClosedSocketGivesUpOnAStalledClient(t *testing.T) {
	r := newRig(t)
	r.linger = 100 * time.Millisecond
	s, _ := r.connectTCP()
	r.fill(s, r.window())
	twin, err := s.File() // shows what becomes of the socket
	must(t, err)
	t.Cleanup(func() { must(t, twin.Close()) })
	must(t, s.Close())
	raw, err := twin.SyscallConn()
	must(t, err)
	eventually(t, "the kernel has dropped the socket's queue", func() (dropped bool) {
		must(t, raw.Control(func(fd uintptr) {
			info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
			must(t, err)
			dropped = info.State == unix.BPF_TCP_CLOSE
		}))
		return dropped
	})
}
