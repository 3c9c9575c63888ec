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

// output keeps frames whole on a socket that several goroutines write to. Only the holder of
// writeLock writes. A sender that finds the lock taken does not wait: it copies its frames to
// pending, and the holder has them flushed when it unlocks.
type output struct {
	writeLock     chan struct{} // holds a value while it is taken
	unsent        atomic.Int64  // bytes that are pending or being flushed
	finishedBytes atomic.Int64  // bytes of parked requests' replies that have yet to reach send
	pendingMu     sync.Mutex    // guards pending, and the release of writeLock
	pending       []byte
}

func (c *conn) tryLockWrite() bool {
	select {
	case c.writeLock <- struct{}{}:
		return true
	default:
		return false
	}
}

// lockWrite waits for the write lock. The wait is bounded, since every holder gives up on a
// stalled client.
func (c *conn) lockWrite() error {
	select {
	case c.writeLock <- struct{}{}:
		return nil
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

// unlockWrite releases the write lock. If replies are pending, it passes the lock to a new
// goroutine that flushes them.
func (c *conn) unlockWrite() {
	c.pendingMu.Lock()
	backlog := c.pending
	c.pending = nil
	if len(backlog) == 0 {
		<-c.writeLock
	}
	c.pendingMu.Unlock()
	if len(backlog) > 0 && c.dupFD() {
		c.spawn(func() { c.flush(backlog) })
	}
}

func (c *conn) flush(backlog []byte) {
	defer c.unlockWrite()
	if err := c.writeAll(backlog); err != nil {
		c.abortWith(err)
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
	c.pendingMu.Lock()
	if !c.tryLockWrite() {
		c.queue(parts, false)
		c.pendingMu.Unlock()
		return
	}
	c.pendingMu.Unlock()
	var rest [][]byte
	err := c.ctx.Err() // nothing may follow a frame that was cut off
	if err == nil {
		rest, _, err = pump.Writev(c.fd, parts)
	}
	if err != nil {
		c.abortWith(err)
	} else if len(rest) > 0 {
		c.pendingMu.Lock()
		c.queue(rest, true)
		c.pendingMu.Unlock()
	}
	c.unlockWrite()
}

// maxCoalesced is the largest reply that waits for others to share its write.
const maxCoalesced = 4 << 10

// sendCoalesced is send for a worker. If the connection has other workers, it yields once, so that
// those which are ready can add their small replies to the same write.
func (c *conn) sendCoalesced(parts [][]byte) {
	if c.workers.Load() <= 1 || pump.Length(parts) > maxCoalesced {
		c.send(parts)
		return
	}
	c.pendingMu.Lock()
	c.queue(parts, false)
	first := c.tryLockWrite()
	c.pendingMu.Unlock()
	if first {
		runtime.Gosched()
		c.unlockWrite()
	}
}

// queue copies parts to the end of pending. With first set it copies them to the front, which is
// for the rest of a write that the socket took only in part. The caller holds pendingMu.
func (c *conn) queue(parts [][]byte, first bool) {
	size, before := pump.Length(parts), c.pending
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

// awaitSent returns once all that was sent so far has reached the socket.
func (c *conn) awaitSent() error {
	if c.unsent.Load() == 0 {
		return c.ctx.Err()
	}
	if err := c.lockWrite(); err != nil {
		return err
	}
	c.unlockWrite()
	return c.ctx.Err()
}

// appendReplyHeader adds the header of the answer to h, with a payload of that length.
func appendReplyHeader(b []byte, h wire.Header, length int) []byte {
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
	c.sendCoalesced([][]byte{appendError(nil, id, err)})
}
