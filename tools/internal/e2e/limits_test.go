package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// memoryBound is what a node with 64 MiB of memory may have resident.
const memoryBound = 64*mib*11/10 + 64*mib

func limitsFrame(t wire.Type, payload []byte, missing int) []byte {
	return append(wire.Header{Type: t, Length: uint32(len(payload) + missing)}.Append(nil), payload...)
}

func limitsGet(key string, offset int) []byte {
	return limitsFrame(wire.TypeGet, (&wire.Get{Key: []byte(key), Range: wire.Range{Offset: uint64(offset)}}).Append(nil), 0)
}

// stalledClients is a crowd of clients that send something and then neither read nor close.
// A test with hundreds of them does not run in parallel, since they fill the kernel's socket memory.
type stalledClients struct {
	t       *testing.T
	conns   []net.Conn
	writers sync.WaitGroup
}

func newStalledClients(t *testing.T) *stalledClients {
	r := &stalledClients{t: t}
	t.Cleanup(r.leave)
	return r
}

func (r *stalledClients) add(address string, parts ...[]byte) {
	r.t.Helper()
	c, err := net.Dial("tcp", address)
	if err != nil {
		r.t.Fatal(err)
	}
	r.conns = append(r.conns, c)
	r.writers.Go(func() {
		buffers := net.Buffers(parts)
		_, _ = buffers.WriteTo(c) // the node may close it, and leave does
	})
}

func (r *stalledClients) leave() {
	for _, c := range r.conns {
		_ = c.Close() // the node may have been first
	}
	r.writers.Wait()
	r.conns = nil
}

// serveNormalClient has a normal client put and get values of each kind, again and again.
func serveNormalClient(t *testing.T, d *daemon, large []byte, least time.Duration) {
	t.Helper()
	c, slowest := dial(t, d), time.Duration(0)
	for round, start := uint64(0), time.Now(); round < 2 || time.Since(start) < least; round++ {
		for _, size := range []int{100, 60 * kib, 5 * mib} {
			value, began := randomBytes(round<<32|uint64(size), size), time.Now()
			if _, err := c.Put(t.Context(), "normal", value); err != nil {
				t.Fatal(err)
			}
			if got := d.expect(http.StatusOK, http.MethodGet, "/cache/normal", nil).body; !bytes.Equal(got, value) {
				t.Fatal("a normal client's value differs")
			}
			slowest = max(slowest, time.Since(began))
		}
	}
	if got, err := c.Get(t.Context(), "large"); err != nil || !bytes.Equal(got, large) {
		t.Fatalf("the large value: %d bytes, %v", len(got), err)
	}
	peak := d.peakMemory()
	t.Logf("peak resident memory %d MiB of %d; slowest put and get %v", peak/mib, memoryBound/mib, slowest)
	if peak > memoryBound {
		t.Error("the node broke its memory bound")
	}
}

// startFullNode returns a node whose memory is full, and the value under "large".
// No stalled transfer times out, so a client that has to wait for that fails.
func startFullNode(t *testing.T) (*daemon, []byte) {
	d, large := startDaemon(t, configFile(t, "[limits]\nstall_timeout = \"1h\"\n")...), randomBytes(1, 100*mib)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/large", large)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/small", large[:60*kib])
	return d, large
}

func (r *stalledClients) download(d *daemon, count int) {
	for i := range count {
		if offset := i % 20 * 4 * mib; i%2 == 0 {
			r.add(d.addr, limitsGet("large", offset))
		} else {
			r.add(d.http, fmt.Appendf(nil, "GET /cache/large HTTP/1.1\r\nHost: localhost\r\nRange: bytes=%d-\r\n\r\n", offset))
		}
	}
}

func TestLimitsReadersThatStop(t *testing.T) {
	d, large := startFullNode(t)
	crowd := newStalledClients(t)
	crowd.download(d, 300)
	serveNormalClient(t, d, large, scaled(time.Second, 20*time.Second))

	// They were only slow, so they are still served.
	c := crowd.conns[1]
	if err := c.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	got := make([]byte, 20*mib)
	if _, err := io.ReadFull(c, got); err != nil {
		t.Fatal(err)
	}
	if _, body, _ := bytes.Cut(got, []byte("\r\n\r\n")); !bytes.HasPrefix(large[4*mib:], body) {
		t.Fatal("a resumed download differs")
	}
}

func TestLimitsStalledAndFloodingClients(t *testing.T) {
	d, large := startFullNode(t)
	crowd := newStalledClients(t)
	for i := range 500 {
		sent, key := []int{0, 10 * kib, 100 * kib, mib}[i/2%4], fmt.Sprint("stalled", i)
		if i%2 == 0 {
			crowd.add(d.addr, limitsFrame(wire.TypePut, (&wire.Put{Key: []byte(key)}).Append(nil), 4*mib), large[i:][:sent])
		} else {
			crowd.add(d.http, fmt.Appendf(nil, "PUT /cache/%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: 50000000\r\n\r\n", key), large[i:][:sent])
		}
	}
	crowd.download(d, 500)
	crowd.add(d.addr, bytes.Repeat(limitsGet("small", 0), 100_000))
	crowd.add(d.addr, bytes.Repeat(limitsGet("large", 0), 100_000))
	crowd.add(d.addr, large[:20*mib])
	crowd.add(d.http, large[:20*mib])
	serveNormalClient(t, d, large, scaled(2*time.Second, 30*time.Second))
	crowd.leave()
	eventually(t, "their connections are gone", func() bool { return d.stats().Connections.Open < 10 })
	d.stop() // fails if a block is still pinned
}

func TestLimitsHeapHeldByConnections(t *testing.T) {
	d, large := startFullNode(t)
	crowd := newStalledClients(t)
	fields := bytes.Repeat([]byte("A: b\r\n"), 5000)
	for range 150 {
		crowd.add(d.addr, bytes.Repeat(limitsGet("small", 0), 500))
		crowd.add(d.addr, limitsFrame(wire.TypePut, nil, 64*kib), large[:60*kib])
		crowd.add(d.addr, limitsFrame(wire.TypeCommit, nil, 4*mib), large[:mib])
		for range 3 {
			crowd.add(d.addr, limitsFrame(wire.TypePut, nil, 4*mib), bytes.Repeat([]byte{0xFF}, 120*kib))
		}
		crowd.add(d.http, []byte("GET /cache/small HTTP/1.1\r\n"), fields)
		crowd.add(d.http, bytes.Repeat([]byte("GET /cache/small HTTP/1.1\r\nHost: localhost\r\n\r\n"), 500))
	}
	eventually(t, "the node sheds some", func() bool {
		r, err := d.try(http.MethodGet, "/metrics", nil)
		return err == nil && !bytes.Contains(r.body, []byte("\nelcache_connections_shed_total 0\n"))
	})
	time.Sleep(2 * time.Second) // so that the crowd, and not the normal client, is the idlest
	serveNormalClient(t, d, large, scaled(0, 10*time.Second))
}

func TestLimitsListsOfLongKeysThatAreNotRead(t *testing.T) {
	d, large := startFullNode(t)
	c := dial(t, d)
	for i := range 4000 {
		if _, err := c.Put(t.Context(), fmt.Sprint(i, strings.Repeat("k", 8000)), nil); err != nil {
			t.Fatal(err)
		}
	}
	crowd := newStalledClients(t)
	for range 100 {
		crowd.add(d.addr, limitsFrame(wire.TypeList, nil, 0))
	}
	serveNormalClient(t, d, large, scaled(time.Second, 10*time.Second))
}

func TestLimitsManyUploadsAtOnceAreSlowedNotRefused(t *testing.T) {
	t.Parallel()
	d, data := startDaemon(t), randomBytes(1, 6*mib)
	var clients sync.WaitGroup
	for i := range scaled(40, 300) {
		clients.Go(func() {
			if r, err := d.try(http.MethodPut, fmt.Sprint("/cache/", i), data[i:]); err != nil || r.status != http.StatusCreated {
				t.Errorf("upload %d: status %d, %q, %v", i, r.status, r.body, err)
			}
		})
	}
	clients.Wait()
	if d.peakMemory() > memoryBound {
		t.Errorf("resident memory reached %d MiB", d.peakMemory()/mib)
	}
}

func TestLimitsManySmallPutsThroughOneMemberAreSlowedNotRefused(t *testing.T) {
	d, data := startCluster(t, 3, configFile(t, "[cluster]\nfailure_timeout = '20s'\n")...)[0], randomBytes(1, 61*kib)
	var clients sync.WaitGroup
	for i := range 400 {
		clients.Go(func() {
			for range scaled(3, 50) {
				if r, err := d.try(http.MethodPut, fmt.Sprint("/cache/", i), data[i:], "Connection", "close"); err != nil || r.status != http.StatusCreated {
					t.Errorf("upload %d: status %d, %q, %v", i, r.status, r.body, err)
				}
			}
		})
	}
	clients.Wait()
}

func TestLimitsOutOfFileDescriptors(t *testing.T) {
	t.Parallel()
	prlimit, d := need(t, "prlimit"), startDaemon(t)
	d.expect(http.StatusCreated, http.MethodPut, "/cache/k", []byte("v"))
	held := dial(t, d)
	if _, err := held.Get(t.Context(), "k"); err != nil {
		t.Fatal(err)
	}
	pid := fmt.Sprint(d.cmd.Process.Pid)
	open, err := os.ReadDir(filepath.Join("/proc", pid, "fd"))
	if err != nil {
		t.Skipf("this system does not show open files: %v", err)
	}
	limit, err := os.StartProcess(prlimit, []string{prlimit, "--pid", pid, fmt.Sprint("--nofile=", len(open)+20)}, &os.ProcAttr{})
	if err != nil {
		t.Fatal(err)
	}
	if state, err := limit.Wait(); err != nil || !state.Success() {
		t.Fatalf("prlimit: %v, %v", state, err)
	}
	crowd := newStalledClients(t)
	for address := range slices.Values(slices.Repeat([]string{d.addr, d.http}, 50)) {
		crowd.add(address)
	}
	eventually(t, "the node has run out", func() bool { return bytes.Contains([]byte(d.logged()), []byte(syscall.EMFILE.Error())) })
	if got, err := held.Get(t.Context(), "k"); err != nil || string(got) != "v" {
		t.Fatalf("a connection from before: %q, %v", got, err)
	}
	crowd.leave()
	eventually(t, "new clients are served", func() bool {
		_, elcaErr := dial(t, d).Put(t.Context(), "large", randomBytes(1, mib))
		r, httpErr := d.try(http.MethodGet, "/cache/large", nil, "Connection", "close")
		return errors.Join(elcaErr, httpErr) == nil && r.status == http.StatusOK
	})
}
