package driver

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// faulty is a small memcached that reads no request while it writes a reply.
type faulty struct {
	listener net.Listener
	values   sync.Map
	gets     atomic.Int64
	// tamper gets the number of a Get and its value. Returning nil hangs up.
	tamper func(n int64, value []byte) []byte
}

func startFaulty(t *testing.T, tamper func(n int64, value []byte) []byte) (*faulty, Target) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	f := &faulty{listener: l, tamper: tamper}
	var running sync.WaitGroup
	running.Go(func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			running.Go(func() { f.serve(c) })
		}
	})
	t.Cleanup(func() {
		_ = l.Close() // a test may have closed it
		running.Wait()
	})
	return f, Target{Protocol: protocol.Memcached, Addrs: []string{l.Addr().String()}, Connections: 1, Depth: 1, Threads: 1, Timeout: time.Minute}
}

func (f *faulty) serve(c net.Conn) {
	defer func() { _ = c.Close() }()
	for in := bufio.NewReader(c); ; {
		var verb, key string
		var size int
		line, err := in.ReadString('\n')
		if n, _ := fmt.Sscan(line, &verb, &key, &size); err != nil || n < 2 {
			return
		}
		reply := []byte("EN\r\n")
		if stored, ok := f.values.Load(key); verb == "ms" {
			value := make([]byte, size+2)
			_, err = io.ReadFull(in, value)
			f.values.Store(key, value[:size])
			reply = []byte("HD\r\n")
		} else if ok {
			value := f.tamper(f.gets.Add(1), stored.([]byte))
			if value == nil {
				return
			}
			reply = fmt.Appendf(nil, "VA %d\r\n%s\r\n", len(value), value)
		}
		if _, writeErr := c.Write(reply); err != nil || writeErr != nil {
			return
		}
	}
}

func mix(size, keys uint64, reads float64) workload.Mix {
	return workload.Mix{Sizes: workload.Size(size), Keys: keys, Reads: reads, Distribution: workload.Uniform, Seed: 1}
}

func filledThen(ctx context.Context, t *testing.T, target Target, job Job) (Result, error) {
	t.Helper()
	if r, err := Once(t.Context(), target, Fill(job.Mix)); err != nil || r.Puts != job.Keys {
		t.Fatalf("filling: %+v, %v", r, err)
	}
	return Once(ctx, target, job)
}

func TestNoDeadlockAgainstBackpressure(t *testing.T) {
	_, target := startFaulty(t, func(_ int64, value []byte) []byte { return value })
	target.Depth = 32 // far more in each direction than the sockets hold
	r, err := filledThen(t.Context(), t, target, Job{mix(2<<20, 2, 0.5), workload.Pace{Count: 48}})
	if err != nil || r.Ops != 48 || r.Hits == 0 || r.Puts == 0 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestWrongRepliesAndBrokenConnectionsAreCounted(t *testing.T) {
	_, target := startFaulty(t, func(n int64, value []byte) []byte {
		switch n {
		case 3:
			return value[1:]
		case 5:
			return make([]byte, len(value))
		case 7:
			return nil
		}
		return value
	})
	r, err := filledThen(t.Context(), t, target, Job{mix(128, 4, 1), workload.Pace{Count: 20}})
	if err != nil || r.Hits != 17 || r.Wrong != 2 || r.Errors != 1 || !errors.Is(r.Err(), ErrWrong) || !strings.Contains(r.FirstError, "broke") {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestAStallDelaysAllThatWasDueInIt(t *testing.T) {
	const stall = 200 * time.Millisecond
	_, target := startFaulty(t, func(n int64, value []byte) []byte {
		if n == 1 {
			time.Sleep(stall)
		}
		return value
	})
	// All are due in the first half of the stall, and only one is sent in it.
	r, err := filledThen(t.Context(), t, target, Job{mix(128, 4, 1), workload.Pace{Count: 100, Rate: 1000}})
	if err != nil || r.Hits != 100 || r.P50 < float64((stall/2).Microseconds()) {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestAFixedRateIsNeverExceeded(t *testing.T) {
	_, target := startFaulty(t, nil)
	target.Connections, target.Depth, target.Threads = 4, 8, 2
	r, err := Once(t.Context(), target, Job{mix(128, 4, 1), workload.Pace{Count: 101, Rate: 1000}})
	if err != nil || r.Misses != 101 || r.Seconds < 0.1 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestARunEndsWhenItCannotGoOn(t *testing.T) {
	job := Job{mix(128, 1, 1), workload.Pace{Duration: time.Hour}}
	t.Run("silence", func(t *testing.T) {
		_, target := startFaulty(t, func(int64, []byte) []byte {
			<-t.Context().Done()
			return nil
		})
		if _, err := Once(t.Context(), target, Fill(job.Mix)); err != nil {
			t.Fatal(err)
		}
		d, err := Open(t.Context(), target)
		if err != nil {
			t.Fatal(err)
		}
		d.(*raw).target.Timeout = tick // only now, so that dialling is in no hurry
		_, err = d.Run(t.Context(), job)
		if closeErr := d.Close(); closeErr != nil || err == nil || !strings.Contains(err.Error(), "silent") {
			t.Error(err, closeErr)
		}
	})
	t.Run("server gone", func(t *testing.T) {
		var server atomic.Pointer[faulty]
		f, target := startFaulty(t, func(int64, []byte) []byte {
			_ = server.Load().listener.Close()
			return nil
		})
		server.Store(f)
		if r, err := filledThen(t.Context(), t, target, job); err == nil || r.Errors != 1 {
			t.Errorf("%+v, %v", r, err)
		}
	})
	t.Run("cancelled", func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		_, target := startFaulty(t, func(_ int64, value []byte) []byte {
			cancel()
			return value
		})
		if _, err := filledThen(ctx, t, target, job); !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
	})
}
