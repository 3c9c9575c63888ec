package server

import (
	"bytes"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/elcache/elcache/wire"
)

const (
	// loopBuffer is the most that gnet reads at once. It therefore bounds the unread input of a
	// connection that has to be detached.
	loopBuffer = 16 << 10
	// maxCarry is the largest frame that a loop puts together from several reads.
	maxCarry = 2 << 10
)

// events is what gnet calls, on the connection's loop.
type events struct{ gnet.BuiltinEventEngine }

func (*events) OnOpen(gc gnet.Conn) ([]byte, gnet.Action) {
	c := gc.Context().(*conn)
	c.mu.Lock()
	c.loop = gc
	if !c.duplicated {
		c.fd = gc.Fd()
	}
	c.mu.Unlock()
	c.round, c.leavingLoop = c.s.roundOf(gc.EventLoop()), false
	c.opens.Add(1)
	c.setDeadline()
	if c.ctx.Err() != nil {
		return nil, gnet.Close
	}
	return nil, gnet.None
}

// OnClose is called both when a connection ends and when it is detached, since closing its
// descriptor is the only way to take a connection from gnet.
func (*events) OnClose(gc gnet.Conn, _ error) gnet.Action {
	c := gc.Context().(*conn)
	if c.gathered { // the client has closed its half, and waits for the replies
		c.round.serve(c)
	}
	c.mu.Lock()
	c.loop = nil
	c.mu.Unlock()
	c.deadline.Store(0)
	if c.detaching {
		unread := c.carry
		c.carry, c.detaching = nil, false
		c.spawn(func() { c.readDetached(unread) })
	} else {
		c.endOfInput()
	}
	c.unref()
	return gnet.None
}

func (*events) OnTraffic(gc gnet.Conn) gnet.Action {
	c := gc.Context().(*conn)
	in, _ := gc.Next(-1) // all that was read, which cannot fail
	if c.gathered {
		c.round.serve(c)
		if c.leavingLoop {
			return c.leaveLoopWith(in)
		}
	}
	now := time.Now()
	c.round.yield(now)
	if c.round.gather(c, in, now) {
		return gnet.None
	}
	b := c.s.beginBatch(now)
	c.serve(b, in)
	c.s.endBatch(b)
	c.round.served(c)
	if c.leavingLoop {
		return gnet.Close
	}
	return gnet.None
}

// leaveLoopWith keeps input that gnet read after the connection had begun to leave its loop, for
// the goroutine that takes over.
func (c *conn) leaveLoopWith(in []byte) gnet.Action {
	c.account.ChargeBuffers(len(in))
	c.carry = append(c.carry, in...)
	return gnet.Close
}

// serve handles what a loop has read. If the loop cannot go on with the connection, serve sets
// leavingLoop, and the caller must close the loop's descriptor.
func (c *conn) serve(b *batch, in []byte) {
	c.leavingLoop = true // stays set if handling panics
	defer c.recoverPanic()
	defer b.discard()
	if len(c.carry) > 0 {
		b.joined = append(append(b.joined[:0], c.carry...), in...)
		in = b.joined
	}
	rest, why := c.consume(b, in)
	stays := why == needInput && frameSize(rest) <= maxCarry && !c.prefersGoroutine()
	switch {
	case !stays:
		c.carry = bytes.Clone(rest)
	case len(rest) > 0 || len(c.carry) > 0:
		c.carry = append(c.carry[:0], rest...)
	}
	c.finishBatch(b)
	c.leavingLoop = !stays
	if stays {
		c.setDeadline()
	} else {
		c.detaching = why != aborted && c.account.ChargeBuffersOrShed(detachedCost+len(rest)) && c.dupFD()
	}
}

// frameSize returns the length of the frame that b begins, as far as is known.
func frameSize(b []byte) int {
	var h wire.Header
	if len(b) < wire.HeaderSize || h.Parse(b) != nil {
		return wire.HeaderSize
	}
	return wire.HeaderSize + int(h.Length)
}

// setDeadline sets the time at which Server.sweep closes the connection unless more input comes.
func (c *conn) setDeadline() {
	if d := c.readTimeout(len(c.carry) > 0); d != 0 {
		c.deadline.Store(int64(time.Since(c.s.started) + d))
	} else if c.deadline.Load() != 0 {
		c.deadline.Store(0)
	}
}
