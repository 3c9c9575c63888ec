package client_test

import (
	"context"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// passing is a frame between a client and the node at address.
type passing struct {
	address string
	wire.Header
	payload []byte
}

// fate is what a tap does with a frame.
type fate int

const (
	deliver fate = iota
	cut          // deliver half of it, and break the connection
	freeze       // deliver nothing more on the connection, and keep it open
)

// tap sits between a client and its nodes, to count frames and cause faults.
type tap struct {
	// oldNodes makes the member lists say that no node knows write IDs.
	oldNodes bool

	mu     sync.Mutex
	decide func(passing) fate
	frames map[wire.Type]int
	bytes  map[wire.Type]int
}

func tapped(t *testing.T, addresses ...string) (*client.Client, *tap) {
	t.Helper()
	tp := new(tap)
	return tp.connect(t, addresses...), tp
}

func (tp *tap) connect(t *testing.T, addresses ...string) *client.Client {
	t.Helper()
	tp.reset(nil)
	return connect(t, client.Config{Addresses: addresses, Dial: tp.dial})
}

// reset zeroes the counts, and sets the function that decides each frame's
// fate. Calls of it do not overlap.
func (tp *tap) reset(decide func(passing) fate) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	tp.decide, tp.frames, tp.bytes = decide, map[wire.Type]int{}, map[wire.Type]int{}
}

// nth gives the n-th frame of a type, counted from 1, a fate.
func nth(n int, t wire.Type, f fate) func(passing) fate {
	return func(p passing) fate {
		if p.Type == t {
			n--
			if n == 0 {
				return f
			}
		}
		return deliver
	}
}

func (tp *tap) seen(t wire.Type) (frames, bytes int) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	return tp.frames[t], tp.bytes[t]
}

func (tp *tap) wantFrames(t *testing.T, typ wire.Type, want int) {
	t.Helper()
	if got, _ := tp.seen(typ); got != want {
		t.Errorf("%d frames of type %#04x, want %d", got, typ, want)
	}
}

func (tp *tap) dial(ctx context.Context, network, address string) (net.Conn, error) {
	toNode, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	near, toClient := net.Pipe()
	hangUp := func() { _, _ = toNode.Close(), toClient.Close() }
	go func() {
		if tp.relay(address, toNode, toClient) == freeze {
			_, _ = io.Copy(io.Discard, toClient)
		}
		hangUp()
	}()
	go func() {
		if tp.relay(address, toClient, toNode) != freeze {
			hangUp()
		}
	}()
	return near, nil
}

func (tp *tap) relay(address string, to io.Writer, from io.Reader) fate {
	for head := make([]byte, wire.HeaderSize); ; {
		p := passing{address: address}
		if _, err := io.ReadFull(from, head); err != nil || p.Parse(head) != nil {
			return cut
		}
		frame := make([]byte, len(head)+int(p.Length))
		p.payload = frame[copy(frame, head):]
		if _, err := io.ReadFull(from, p.payload); err != nil {
			return cut
		}
		f := tp.judge(p)
		switch f {
		case freeze:
			return f
		case cut:
			frame = frame[:len(frame)/2]
		}
		if _, err := to.Write(frame); err != nil || f == cut {
			return cut
		}
	}
}

func (tp *tap) judge(p passing) fate {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	tp.frames[p.Type]++
	tp.bytes[p.Type] += len(p.payload)
	if tp.oldNodes && p.Type == wire.TypeMembers.Reply() {
		hideTraits(p.payload)
	}
	if tp.decide == nil {
		return deliver
	}
	return tp.decide(p)
}

// hideTraits overwrites the end of a member list with zeros, which parsers skip.
func hideTraits(payload []byte) {
	var view wire.Cluster
	if view.Parse(payload) != nil {
		return // the client reports it
	}
	for i := range view.Members {
		view.Members[i].Traits = wire.Traits{}
	}
	clear(payload[len(view.Append(nil)):])
}
