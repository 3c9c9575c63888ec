package transport

import (
	"context"
	"io"
	"slices"
	"sync/atomic"

	"github.com/elcache/elcache/wire"
)

type callState uint8

const (
	queued    callState = iota
	sent                // it has a slot
	receiving           // the reader is in its receive function
	finished
)

// request is what a caller asks for.
type request struct {
	typ     wire.Type
	oneWay  bool
	length  int
	receive func(body io.Reader, length int) (more bool, err error) // nil: keep one frame in reply
}

// call is a request on its way. Conn.mu guards all that changes in it.
type call struct {
	request
	payload [][]byte

	state         callState
	id            uint32
	start         int64       // where it begins in the outgoing stream
	beingWritten  bool        // the writer is sending straight from payload
	dropped       bool        // the writer dropped it before sending its first byte
	callerWaiting atomic.Bool // the caller wants to return, and waits until the reader or writer stops using its memory

	reply []byte
	err   error
	done  chan struct{} // gets one value on finishing
}

func (k *call) finish(err error) {
	k.state, k.err = finished, err
	k.done <- struct{}{}
}

// Send writes a frame that has no reply. Its payload is the parts, joined.
func (c *Conn) Send(ctx context.Context, t wire.Type, payload ...[]byte) error {
	_, err := c.do(ctx, request{typ: t, oneWay: true}, payload)
	return err
}

// Call makes a request that one frame answers, and returns that frame's
// payload, which the caller owns.
func (c *Conn) Call(ctx context.Context, t wire.Type, payload ...[]byte) ([]byte, error) {
	return c.do(ctx, request{typ: t}, payload)
}

// Stream makes a request and runs receive for each frame of the reply, until
// receive fails or says that no more follow, or an Error frame comes. What it
// leaves unread of a frame is skipped.
//
// All replies on the connection wait for receive, so it must block on nothing
// but body, and must not keep body.
func (c *Conn) Stream(ctx context.Context, t wire.Type, payload [][]byte, receive func(body io.Reader, length int) (more bool, err error)) error {
	_, err := c.do(ctx, request{typ: t, receive: receive}, payload)
	return err
}

// StreamPayloads is Stream for a reply whose frames are small enough to be read whole.
// receive owns each payload, and must not block.
func (c *Conn) StreamPayloads(ctx context.Context, t wire.Type, payload []byte, receive func(payload []byte) (more bool, err error)) error {
	return c.Stream(ctx, t, [][]byte{payload}, func(body io.Reader, length int) (bool, error) {
		frame := make([]byte, length)
		if _, err := io.ReadFull(body, frame); err != nil {
			return false, err
		}
		return receive(frame)
	})
}

func (c *Conn) do(ctx context.Context, r request, payload [][]byte) ([]byte, error) {
	for _, part := range payload {
		r.length += len(part)
	}
	if r.length > wire.MaxPayload {
		return nil, notSent(wire.Errorf(wire.CodeTooLarge, "payload of %d bytes is over the limit of %d", r.length, wire.MaxPayload))
	}
	if err := ctx.Err(); err != nil {
		return nil, notSent(err)
	}
	k, err := c.enqueue(r, payload)
	if err != nil {
		return nil, err
	}
	if cancelled := ctx.Done(); cancelled == nil {
		<-k.done
	} else {
		select {
		case <-k.done:
		case <-cancelled:
			c.cancel(k, ctx.Err())
			<-k.done
		}
	}
	return c.release(k)
}

func (c *Conn) enqueue(r request, payload [][]byte) (*call, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return nil, notSent(c.err)
	}
	var k *call
	if n := len(c.spare); n > 0 {
		k, c.spare = c.spare[n-1], c.spare[:n-1]
	} else {
		k = &call{done: make(chan struct{}, 1)}
	}
	k.request, k.state, k.payload = r, queued, append(k.payload, payload...)
	c.queue = append(c.queue, k)
	if len(c.queue) == 1 {
		c.wakeWriter()
	}
	return k, nil
}

// cancel makes k finish promptly.
func (c *Conn) cancel(k *call, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch k.state {
	case queued:
		i := slices.Index(c.queue, k)
		c.queue = slices.Delete(c.queue, i, i+1)
		k.finish(notSent(cause))
	case sent:
		c.inFlight.find(k.id).call = nil
		k.finish(cause)
	case receiving:
		k.err = cause
		k.callerWaiting.Store(true)
		_ = c.socket.SetReadDeadline(longAgo())
	case finished:
	}
}

// release returns the outcome of a finished call, once the writer has stopped
// using its payload: a node may refuse a request before all of it has been sent.
func (c *Conn) release(k *call) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if k.beingWritten {
		k.callerWaiting.Store(true)
		_ = c.socket.SetWriteDeadline(longAgo())
		for k.beingWritten {
			c.writeDone.Wait()
		}
	}
	reply, err := k.reply, k.err
	if err != nil {
		reply = nil
		if k.dropped {
			err = notSent(err)
		}
	}
	if len(c.spare) < maxInFlight {
		clear(k.payload)
		*k = call{payload: k.payload[:0], done: k.done}
		c.spare = append(c.spare, k)
	}
	return reply, err
}
