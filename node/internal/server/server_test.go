package server

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/node/internal/transfers"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// startBare starts a server with no store or cluster, which panics on every request
// that needs one. The tests in protocol_test.go have a whole node behind the server.
func startBare(t *testing.T) (s *Server, address string) {
	return startLogging(t, slog.New(slog.DiscardHandler))
}

func startLogging(t *testing.T, log *slog.Logger) (s *Server, address string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s, err = Start(Options{
		Governor: governor.New(100, budget.New(0)), Guard: auth.NewGuard(auth.Secrets{}), Reporter: &telemetry.Reporter{Requests: telemetry.NewRequests(1)},
		Transfers: transfers.NewTracker(), AccessLog: new(accesslog.Log), Interrupt: func() {}, Loops: 1, IdleTimeout: time.Minute, StallTimeout: time.Minute, Logger: log,
	}, l)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return s, l.Addr().String()
}

func TestPanicCostsOneConnection(t *testing.T) {
	s, address := startBare(t)
	ask := func(c net.Conn, frameType wire.Type, payload []byte) error {
		if _, err := c.Write(append(wire.Header{Type: frameType, Length: uint32(len(payload))}.Append(nil), payload...)); err != nil {
			t.Fatal(err)
		}
		_, err := c.Read(make([]byte, 1<<10))
		return err
	}
	bystander := rawtest.Dial(t, "tcp", address)
	for where, frame := range map[string]struct {
		wire.Type
		payload []byte
	}{
		"the loop":          {wire.TypeGet, (&wire.Get{Key: []byte("k")}).Append(nil)},
		"a worker":          {wire.TypeMembers, nil},
		"a detached reader": {wire.TypePut, (&wire.Put{Key: []byte("k"), Data: make([]byte, 40<<10)}).Append(nil)},
	} {
		if err := ask(rawtest.Dial(t, "tcp", address), frame.Type, frame.payload); !errors.Is(err, io.EOF) {
			t.Errorf("a panic on %s left its connection with %v", where, err)
		}
		if err := ask(bystander, 0x7777, nil); err != nil {
			t.Errorf("after a panic on %s, another connection got %v", where, err)
		}
	}
	if got := s.requests.Panics.Load(); got != 3 {
		t.Errorf("%d panics were counted", got)
	}
}

func TestOrderReleasesGroupsInTurn(t *testing.T) {
	var o order
	blocked := func(p *ticket) bool {
		select {
		case <-p.wait:
			return false
		default:
			return p.wait != nil
		}
	}
	read1, read2 := o.join(1, false), o.join(1, false)
	if blocked(&read2) || !o.mayRunNow(1, false) || o.mayRunNow(1, true) || !o.mayRunNow(2, true) {
		t.Fatal("reads hold up only their own key's writes")
	}
	write, read3 := o.join(1, true), o.join(1, false)
	o.leave(&write) // it failed before its turn
	o.leave(&read1)
	if !blocked(&read3) {
		t.Fatal("a request passed one that was sent before it")
	}
	o.leave(&read2)
	if blocked(&read3) {
		t.Fatal("the last request is still held up")
	}
	o.leave(&read3)
	o.leave(&read3)
	if o.keys.Len() != 0 || o.activeKeys.Load() != 0 {
		t.Fatalf("%d keys are left", o.keys.Len())
	}
}

// sendLarge has a new connection send a frame that takes it off its loop.
func sendLarge(t *testing.T, address string) {
	c, frame := rawtest.Dial(t, "tcp", address), wire.Header{Type: 0x7777, Length: 2 * readBuffer}.Append(nil)
	if _, err := c.Write(append(frame, make([]byte, 2*readBuffer)...)); err != nil {
		t.Fatal(err)
	}
	if _, err := c.Read(make([]byte, 1<<10)); err != nil {
		t.Fatal(err)
	}
}

func TestRestingBetweenFramesIsNoStall(t *testing.T) {
	t.Parallel()
	s, address := startBare(t)
	for range 50 {
		sendLarge(t, address)
		time.Sleep(time.Millisecond)
	}
	s.Governor.Open(func() {}).ChargeBuffers(12 << 20)
	time.Sleep(reattachAfterIdle * 3 / 2)
	if s.Governor.Shed.Load() != 0 {
		t.Errorf("%d connections were shed", s.Governor.Shed.Load())
	}
}

func TestAConnectionIsOffItsLoopOnlyWhileItsReadsAreSlow(t *testing.T) {
	s, address := startBare(t)
	socket := rawtest.Dial(t, "tcp", address)
	ask := func() {
		if _, err := socket.Write(rawtest.Frame(0x7777, 1, nil)); err != nil {
			t.Fatal(err)
		}
		rawtest.ReadFrame(t, socket)
	}
	ask()
	c := s.snapshot()[0]
	askUntil := func(onLoop bool) {
		t.Helper()
		for range 100 * reattachAfterReads {
			if !onLoop {
				c.slowReads.Add(1)
			}
			ask()
			c.mu.Lock()
			reached := (c.loop != nil) == onLoop
			c.mu.Unlock()
			if reached {
				return
			}
		}
		t.Fatalf("on a loop: %v, want %v", !onLoop, onLoop)
	}
	askUntil(false)
	askUntil(true)

	// Speed is no reason to take the last of the memory.
	s.Governor.Open(func() {}).ChargeBuffers(int(s.Governor.Budget.Connections.Size() / 2))
	c.slowReads.Store(manySlowReads)
	opens := c.opens.Load()
	ask()
	ask()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loop == nil || c.opens.Load() != opens {
		t.Error("it left its loop while memory was short")
	}
}

func TestSteadyWritersLeaveRoomForOthers(t *testing.T) {
	s, address := startBare(t)
	s.Governor.Open(func() {}).ChargeBuffers(11 << 20)
	for range 90 {
		sendLarge(t, address)
		if s.Governor.Budget.Connections.Free() == 0 {
			t.Fatal("they keep their buffers between frames")
		}
	}
}

func TestSocketsSendWithoutDelay(t *testing.T) {
	s, address := startBare(t)
	sendLarge(t, address)
	c := s.snapshot()[0]
	c.mu.Lock()
	defer c.mu.Unlock()
	if on, err := unix.GetsockoptInt(c.fd, unix.IPPROTO_TCP, unix.TCP_NODELAY); on == 0 || err != nil {
		t.Errorf("TCP_NODELAY is %d, %v", on, err)
	}
}

// failOnLog fails its test with each line that is logged.
type failOnLog struct{ *testing.T }

func (t failOnLog) Write(line []byte) (int, error) {
	t.Errorf("logged: %s", line)
	return len(line), nil
}

func TestJunkConnectionsThatResetAreNotLogged(t *testing.T) {
	s, address := startLogging(t, slog.New(slog.NewTextHandler(failOnLog{t}, &slog.HandlerOptions{Level: slog.LevelWarn})))
	for range 20 {
		var conns []*net.TCPConn
		for range 40 {
			conns = append(conns, rawtest.Dial(t, "tcp", address).(*net.TCPConn))
		}
		// The server may have closed any of them first.
		for _, c := range conns {
			_, _ = c.Write([]byte("junk"))
		}
		for _, c := range conns {
			_, _ = c.SetLinger(0), c.Close()
		}
		for s.Governor.Connections() > 0 {
			time.Sleep(time.Millisecond)
		}
	}
}
