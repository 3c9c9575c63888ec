package server

import (
	"bytes"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/elcache/elcache/wire"
)

const (
	// loopBuffer is the most that gnet reads at once, and so the most input that a
	// connection can have been made to hold when it has to stop.
	loopBuffer = 16 << 10
	// maxCarry is the largest frame that a loop puts together from several reads.
	maxCarry = 2 << 10
)

// events is what gnet calls, on the connection's loop.
type events struct{ gnet.BuiltinEventEngine }

func (*events) OnOpen(gc gnet.Conn) ([]byte, gnet.Action) {
	c := gc.Context().(*conn)
	c.mu.Lock()
	if c.loop = gc; !c.shared {
		c.fd = gc.Fd()
	}
	c.mu.Unlock()
	c.round, c.leaving = c.s.roundOf(gc.EventLoop()), false
	c.opens.Add(1)
	if c.setDeadline(); c.ctx.Err() != nil {
		return nil, gnet.Close
	}
	return nil, gnet.None
}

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
		if c.round.serve(c); c.leaving {
			return c.leaveWith(in)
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
	if c.round.served(c); c.leaving {
		return gnet.Close
	}
	return gnet.None
}

// leaveWith closes the loop's side of a connection that has read on meanwhile.
func (c *conn) leaveWith(in []byte) gnet.Action {
	c.account.ChargeBuffers(len(in))
	c.carry = append(c.carry, in...)
	return gnet.Close
}

// serve handles what a loop has read. If it sets leaving, the loop must close
// its side of the connection.
func (c *conn) serve(b *batch, in []byte) {
	c.leaving = true // if it panics
	defer c.survive()
	defer b.discard()
	if len(c.carry) > 0 {
		b.joined = append(append(b.joined[:0], c.carry...), in...)
		in = b.joined
	}
	rest, why := c.consume(b, in)
	stays := why == needInput && frameSize(rest) <= maxCarry
	switch {
	case !stays:
		c.carry = bytes.Clone(rest)
	case len(rest) > 0 || len(c.carry) > 0:
		c.carry = append(c.carry[:0], rest...)
	}
	c.reply(b)
	if c.leaving = !stays; stays {
		c.setDeadline()
	} else {
		c.detaching = why != aborted && c.account.ChargeBuffersOrShed(detachedCost+len(rest)) && c.share()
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

func (c *conn) setDeadline() {
	if d := c.patience(len(c.carry) > 0); d != 0 {
		c.deadline.Store(int64(time.Since(c.s.started) + d))
	} else if c.deadline.Load() != 0 {
		c.deadline.Store(0)
	}
}
