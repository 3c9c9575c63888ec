package transport_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

func TestInterleavedReplies(t *testing.T) {
	conn, p := connect(t, 0)
	var got [2]string
	var done [2]<-chan error
	var requests [2]frame
	for i := range done {
		done[i] = start(func() error {
			return conn.Stream(t.Context(), wire.TypeGet, nil, func(body io.Reader, length int) (bool, error) {
				b := make([]byte, length-1) // the last byte is left for the Conn to skip
				_, err := io.ReadFull(body, b)
				got[i] += string(b[1:])
				return b[0] == 1, err
			})
		})
		requests[i] = p.read()
	}
	a, b := requests[0], requests[1]
	for _, c := range slices.Concat(b.reply([]byte("\x01b1.")), a.reply([]byte("\x01a1.")), a.reply([]byte("\x00a2.")), b.refusal(wire.CodeNotFound, "gone")) {
		p.write([]byte{c})
	}
	must(t, <-done[0])
	if e, ok := errors.AsType[*wire.Error](<-done[1]); !ok || e.Code != wire.CodeNotFound || got != [2]string{"a1a2", "b1"} {
		t.Errorf("received %q, and the error %v", got, e)
	}
	stillWorks(conn, p)
}

func TestFailedReceiveSkipsTheRest(t *testing.T) {
	conn, p := connect(t, 0)
	done := start(func() error {
		return conn.Stream(t.Context(), wire.TypeGet, nil, func(io.Reader, int) (bool, error) { return true, io.ErrShortBuffer })
	})
	f := p.read()
	p.write(f.reply([]byte{1}))
	wantError(t, <-done, io.ErrShortBuffer, false)
	p.write(f.reply(make([]byte, 1<<20)))
	stillWorks(conn, p)
}

func TestSendNeedsNoReply(t *testing.T) {
	conn, p := connect(t, 0)
	for i := range 2000 {
		must(t, conn.Send(t.Context(), wire.TypeGossipPush, []byte{byte(i)}))
		if f := p.read(); f.Type != wire.TypeGossipPush || !bytes.Equal(f.payload, []byte{byte(i)}) {
			t.Fatalf("frame %d is %+v", i, f)
		} else if i%100 == 0 {
			p.write(f.refusal(wire.CodeUnauthorized, "ignored"))
		}
	}
	stillWorks(conn, p)
}

func TestOversizedRequest(t *testing.T) {
	conn, p := connect(t, 0)
	wantError(t, <-startCall(t.Context(), conn, make([]byte, wire.MaxPayload+1)), wire.CodeTooLarge, true)
	stillWorks(conn, p)
}

// The node still counts an abandoned request, so the Conn must too.
func TestRequestsInFlightAreLimited(t *testing.T) {
	conn, p := connect(t, 0)
	var first frame
	for i := range 1024 {
		ctx, cancel := context.WithCancel(t.Context())
		done := start(func() error {
			_, err := conn.Call(ctx, wire.TypeGet)
			return err
		})
		if f := p.read(); i == 0 {
			first = f
		}
		cancel()
		wantError(t, <-done, context.Canceled, false)
	}
	p.write(first.reply([]byte{1})) // more frames follow
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	wantError(t, <-startCall(ctx, conn, nil), context.DeadlineExceeded, true)
	p.write(first.reply([]byte{0}))
	stillWorks(conn, p)
}

// startStuckCall makes a call that the peer reads only the header of.
func startStuckCall(ctx context.Context, conn *transport.Conn, p peer, payload []byte) (frame, <-chan error) {
	done := startCall(ctx, conn, payload)
	head := make([]byte, wire.HeaderSize)
	_, err := io.ReadFull(p, head)
	must(p.t, err)
	var f frame
	must(p.t, f.Parse(head))
	return f, done
}

func TestPayloadIsFreeOnceTheCallReturns(t *testing.T) {
	for _, want := range []error{context.Canceled, wire.CodeTooLarge} {
		conn, p := connect(t, 0)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		payload := bytes.Repeat([]byte{7}, wire.ChunkSize)
		f, done := startStuckCall(ctx, conn, p, payload)

		behind, stop := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer stop()
		wantError(t, <-startCall(behind, conn, []byte("never sent")), context.DeadlineExceeded, true)

		if errors.Is(want, context.Canceled) {
			cancel()
		} else {
			p.write(f.refusal(wire.CodeTooLarge, "refused early"))
		}
		wantError(t, <-done, want, false)
		clear(payload)
		_, err := io.ReadFull(p, payload)
		must(t, err)
		if n := bytes.Count(payload, []byte{7}); n != len(payload) {
			t.Errorf("%d bytes were read after the call had returned", len(payload)-n)
		}
		stillWorks(conn, p)
	}
}

func TestCancelInsideAFrame(t *testing.T) {
	conn, p := connect(t, 0)
	ctx, cancel := context.WithCancel(t.Context())
	buf, receiving := make([]byte, 100_000), make(chan struct{})
	done := start(func() error {
		return conn.Stream(ctx, wire.TypeGetChunk, nil, func(body io.Reader, _ int) (bool, error) {
			close(receiving)
			_, err := io.ReadFull(body, buf)
			return false, err
		})
	})
	reply := p.read().reply(bytes.Repeat([]byte{7}, len(buf)))
	p.write(reply[:5000])
	<-receiving
	cancel()
	wantError(t, <-done, context.Canceled, false)
	clear(buf)
	p.write(reply[5000:])
	stillWorks(conn, p)
	if bytes.Contains(buf, []byte{7}) {
		t.Error("the buffer was written after the call had returned")
	}
}

func TestCloseTellsSentFromUnsent(t *testing.T) {
	conn, p := connect(t, 0)
	_, stuck := startStuckCall(t.Context(), conn, p, make([]byte, wire.ChunkSize))
	behind := startCall(t.Context(), conn, nil)
	must(t, conn.Close())
	wantError(t, <-stuck, net.ErrClosed, false)
	wantError(t, <-behind, net.ErrClosed, true)
	wantError(t, conn.Send(t.Context(), wire.TypeGossipPush), net.ErrClosed, true)
	wantError(t, conn.Err(), net.ErrClosed, false)
}

func TestBrokenReplies(t *testing.T) {
	for says, last := range map[string]func(frame) []byte{
		"closed the connection": func(f frame) []byte { return f.reply([]byte("cut short"))[:wire.HeaderSize+3] },
		"bad magic":             func(frame) []byte { return make([]byte, wire.HeaderSize) },
		"a frame of type":       func(f frame) []byte { f.Type = wire.TypeDelete; return f.reply(nil) },
		"after saying: goodbye": func(frame) []byte { return frame{}.refusal(wire.CodeInternal, "goodbye") },
	} {
		conn, p := connect(t, 0)
		done := startCall(t.Context(), conn, nil)
		p.write(last(p.read()))
		must(t, p.Close())
		err := <-done
		wantError(t, err, conn.Err(), false)
		if _, answer := errors.AsType[*wire.Error](err); answer || errors.Is(err, io.EOF) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want a broken connection saying %q", err, says)
		}
	}
}

func TestStalls(t *testing.T) {
	const stall = 500 * time.Millisecond
	t.Run("request", func(t *testing.T) {
		t.Parallel()
		conn, _ := connect(t, stall)
		wantError(t, <-startCall(t.Context(), conn, make([]byte, wire.ChunkSize)), os.ErrDeadlineExceeded, false)
	})
	t.Run("reply", func(t *testing.T) {
		t.Parallel()
		conn, p := connect(t, stall)
		done := startCall(t.Context(), conn, nil)
		p.write(p.read().reply(nil)[:10])
		wantError(t, <-done, os.ErrDeadlineExceeded, false)
	})
	t.Run("not while no frame is under way", func(t *testing.T) {
		t.Parallel()
		conn, p := connect(t, stall)
		stillWorks(conn, p)
		done := startCall(t.Context(), conn, nil)
		f := p.read()
		time.Sleep(3 * stall) // long enough for the Conn to go idle, too
		p.write(f.reply(nil))
		must(t, <-done)
	})
}

// Callers reuse their buffers at once, so the race detector sees any late use.
func TestRandomCallsAndCancellations(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	conn, p := connect(t, 0)
	go p.echo()
	var callers sync.WaitGroup
	for caller := range uint64(16) {
		callers.Go(func() {
			source := rand.NewChaCha8([32]byte{byte(caller)})
			random := rand.New(rand.NewPCG(seed, caller))
			out, in := make([]byte, 1<<18), make([]byte, 1<<18)
			for range 100 {
				n := random.IntN(1 << (4 + random.IntN(15)))
				_, _ = source.Read(out[:n])
				timeout := time.Minute
				if random.IntN(2) == 0 {
					timeout = time.Duration(random.IntN(3000)) * time.Microsecond
				}
				ctx, cancel := context.WithTimeout(t.Context(), timeout)
				err := conn.Stream(ctx, wire.TypeGetChunk, [][]byte{out[:n/2], out[n/2 : n]}, func(body io.Reader, length int) (bool, error) {
					_, err := io.ReadFull(body, in[:length])
					return false, err
				})
				cancel()
				timedOut := timeout < time.Minute && errors.Is(err, context.DeadlineExceeded)
				if !timedOut && (err != nil || !bytes.Equal(in[:n], out[:n])) {
					t.Errorf("a wrong echo of %d bytes, error %v", n, err)
					return
				}
				clear(in[:n])
			}
		})
	}
	callers.Wait()
	must(t, conn.Err())
}
