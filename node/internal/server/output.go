package server

import (
	"encoding/binary"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/wire"
)

// maxUnsent is how much may wait for the socket before the connection is no
// longer read.
const maxUnsent = 32 << 10

// output orders the frames on a socket. Whoever has the turn writes. Small
// replies that find it taken wait in pending, and leave together.
type output struct {
	turn      chan struct{} // holds a value while it is taken
	unsent    atomic.Int64
	gathering atomic.Int64 // bytes of finished requests' replies that are not unsent yet
	writing   sync.Mutex   // guards pending, and the giving back of the turn
	pending   []byte
}

func (c *conn) tryTurn() bool {
	select {
	case c.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

// awaitTurn is bounded, since every holder gives up on a stalled client.
func (c *conn) awaitTurn() error {
	select {
	case c.turn <- struct{}{}:
		return nil
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

// endTurn gives the turn back, or to a flusher if replies are pending.
func (c *conn) endTurn() {
	c.writing.Lock()
	backlog := c.pending
	if c.pending = nil; len(backlog) == 0 {
		<-c.turn
	}
	c.writing.Unlock()
	if len(backlog) > 0 && c.share() {
		c.spawn(func() { c.flush(backlog) })
	}
}

func (c *conn) flush(backlog []byte) {
	defer c.endTurn()
	if err := c.writeAll(backlog); err != nil {
		c.drop(err)
	}
	c.unsent.Add(-int64(len(backlog)))
	c.account.ChargeBuffers(-cap(backlog))
}

// writeAll waits until the socket has taken b.
func (c *conn) writeAll(b []byte) error {
	rest, _, err := pump.Writev(c.fd, [][]byte{b})
	if err != nil || len(rest) == 0 {
		return err
	}
	_, p, err := c.pollable()
	if err != nil {
		return err
	}
	c.account.ChargeBuffers(stackCost)
	defer c.account.ChargeBuffers(-stackCost)
	_, err = p.Write(rest[0])
	return err
}

// send writes whole frames without waiting, and keeps none of parts.
func (c *conn) send(parts [][]byte) {
	c.writing.Lock()
	if !c.tryTurn() {
		c.queue(parts, false)
		c.writing.Unlock()
		return
	}
	c.writing.Unlock()
	var rest [][]byte
	err := c.ctx.Err() // nothing may follow a frame that was cut off
	if err == nil {
		rest, _, err = pump.Writev(c.fd, parts)
	}
	if err != nil {
		c.drop(err)
	} else if len(rest) > 0 {
		c.writing.Lock()
		c.queue(rest, true)
		c.writing.Unlock()
	}
	c.endTurn()
}

// maxGathered is the largest reply that waits for others.
const maxGathered = 4 << 10

// answer is send for a worker. While the connection has others, those that are
// ready get to add their small replies first, so that all leave in one write.
func (c *conn) answer(parts [][]byte) {
	if c.workers.Load() <= 1 || length(parts) > maxGathered {
		c.send(parts)
		return
	}
	c.writing.Lock()
	c.queue(parts, false)
	first := c.tryTurn()
	c.writing.Unlock()
	if first {
		runtime.Gosched()
		c.endTurn()
	}
}

func length(parts [][]byte) (n int) {
	for _, part := range parts {
		n += len(part)
	}
	return n
}

// queue copies parts to the end of pending, or before it for the rest of a frame.
func (c *conn) queue(parts [][]byte, first bool) {
	size, before := length(parts), c.pending
	room := cap(before)
	if first || len(before)+size > room {
		room = max(len(before)+size+len(before)/2, 1<<10)
	}
	if c.ctx.Err() != nil || (room > cap(before) && !c.account.ChargeBuffersOrShed(room-cap(before))) {
		c.abort()
		return
	}
	if first {
		c.pending = make([]byte, 0, max(room, cap(before)))
	} else if room > cap(before) {
		c.pending = append(make([]byte, 0, room), before...)
	}
	for _, part := range parts {
		c.pending = append(c.pending, part...)
	}
	if first {
		c.pending = append(c.pending, before...)
	}
	if c.unsent.Add(int64(size)) == int64(size) {
		c.account.Moved() // the client has taken all that came before
	}
}

// awaitDrain returns once all that was sent so far has reached the socket.
func (c *conn) awaitDrain() error {
	if c.unsent.Load() == 0 {
		return c.ctx.Err()
	}
	if err := c.awaitTurn(); err != nil {
		return err
	}
	c.endTurn()
	return c.ctx.Err()
}

// appendReply adds the header of the answer to h, with a payload of that length.
func appendReply(b []byte, h wire.Header, length int) []byte {
	return wire.Header{Type: h.Type.Reply(), Length: uint32(length), ID: h.ID}.Append(b)
}

func appendError(b []byte, id uint32, err error) []byte {
	e := peer.ErrorOf(err)
	start := len(b)
	return sealFrame(e.Append(wire.Header{Type: wire.TypeError, ID: id}.Append(b)), start)
}

// sealFrame sets the length of the frame that runs from start to the end of b.
func sealFrame(b []byte, start int) []byte {
	binary.BigEndian.PutUint32(b[start+8:], uint32(len(b)-start-wire.HeaderSize))
	return b
}

func (c *conn) sendError(id uint32, err error) {
	c.s.requests.Failed(wire.CodeOf(err))
	c.answer([][]byte{appendError(nil, id, err)})
}
