package server

import (
	"time"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// batch is the scratch space for the frames of one read. Their replies leave in one write. Batches
// are pooled, and hold the decoded forms of a request too, so that handling one allocates nothing.
type batch struct {
	now        time.Time // taken after the read, so a lease that holds now covers its requests
	out        []byte    // the replies so far, except acks
	joined     []byte    // a connection's carry, followed by what has just been read
	parts      [][]byte
	keys       [64]store.Key
	prefetched []store.Key // part of keys: those of the current frame and the ones after it
	acks       *acks
	tally      telemetry.Tally
	sampler    telemetry.Sampler

	conn   *conn            // whose frames are being handled
	frame  frame            // the current one, for Park
	parked bool             // a frame of this read has been parked
	entry  *accesslog.Entry // of the current frame, until whoever answers takes it

	probe      coordinator.Probe
	read       replication.Read
	write      peer.Write
	delete     wire.Delete
	descriptor wire.Descriptor
	result     replication.Result
}

// frame is the frame that a batch is handling.
type frame struct {
	header  wire.Header
	payload []byte
	key     *store.Key // nil if the request needs no ticket in its connection's order
}

// set is faster than a literal, which the compiler builds on the stack and then copies.
func (f *frame) set(h wire.Header, payload []byte, key *store.Key) {
	f.header, f.payload, f.key = h, payload, key
}

// flushAt is how much output a batch gathers before it writes.
const flushAt = 32 << 10

func (s *Server) beginBatch(now time.Time) *batch {
	b := s.batches.Get().(*batch)
	b.now = now
	s.requests.Hot.Tune(&b.sampler)
	return b
}

func (s *Server) endBatch(b *batch) { s.batches.Put(b) }

// finishBatch sends the replies that b has for c, and leaves b free for another connection.
func (c *conn) finishBatch(b *batch) {
	// The counts come first, so a client that has its reply finds it counted.
	b.tally.Flush(c.s.requests, b.now)
	if len(b.acks.waits) > 0 {
		c.acknowledgeLater(b.acks)
		b.acks = c.s.acks.Get().(*acks)
	}
	c.flushBatch(b)
}

// discard drops the replies that a panic has left in b, so that the next connection does not get
// them.
func (b *batch) discard() {
	if len(b.out)+len(b.acks.frames) > 0 {
		b.out, b.acks = b.out[:0], new(acks)
		b.probe.Release()
	}
	b.entry = nil
}

// flushBatch writes the batch's replies, followed by any blocks that the last reply has pinned.
// Acks that wait for the disk stay behind.
func (c *conn) flushBatch(b *batch) {
	b.parts = append(b.parts[:0], nil, b.out)
	if len(b.acks.waits) == 0 {
		b.parts[0], b.acks.frames = b.acks.frames, b.acks.frames[:0]
	}
	if len(b.parts[0])+len(b.out) == 0 {
		return
	}
	if b.probe.Pinned() == 0 {
		c.send(b.parts)
	} else {
		b.parts = b.probe.Slices(b.parts)
		c.send(b.parts)
		b.probe.Release()
	}
	b.out = b.out[:0]
}

// stopReason is why consume returned.
type stopReason uint8

const (
	needInput  stopReason = iota // the rest is empty, or part of a frame
	needWorker                   // the next frame must wait for a running request, or for memory
	needSent                     // the client must first read its replies
	needRelay                    // the rest starts with a Relay frame
	unframed                     // the rest starts with a bad header
	aborted                      // the connection is closing
)

// consume handles the whole frames at the start of in. It never waits: it returns the input that
// is left, and what must happen before that can be handled.
func (c *conn) consume(b *batch, in []byte) (rest []byte, why stopReason) {
	if c.ctx.Err() != nil {
		return in, aborted
	}
	b.conn, b.parked = c, false
	logging := c.s.AccessLog.On()
	for b.prefetched = nil; len(in) >= wire.HeaderSize; b.prefetched = b.prefetched[min(1, len(b.prefetched)):] {
		if len(b.prefetched) == 0 && c.replies == nil {
			b.prefetched = c.s.prefetch(b, in)
		}
		var h wire.Header
		if h.Parse(in) != nil {
			return in, unframed
		}
		end := wire.HeaderSize + int(h.Length)
		switch {
		case len(in) < end:
			return in, needInput
		case c.replies != nil:
			c.replies.Receive(h, in[wire.HeaderSize:end], b.now)
		case c.unsent.Load() > maxUnsent:
			return in, needSent
		case h.Type == peer.TypeRelay && c.permit(h.Type, nil) == nil:
			return in, needRelay
		case logging:
			if !c.handleLogged(b, h, in[wire.HeaderSize:end]) {
				return in, needWorker
			}
		case !c.handle(b, h, in[wire.HeaderSize:end]):
			return in, needWorker
		}
		in = in[end:]
		if len(b.out)+len(b.acks.frames) >= flushAt || b.probe.Pinned() > 0 {
			if len(in) == 0 {
				break // the caller writes it
			}
			c.finishBatch(b)
		}
	}
	if len(in) >= 4 && string(in[:4]) != "ELCA" { // another protocol: do not wait for a whole header
		return in, unframed
	}
	return in, needInput
}

// prefetch finds the keys of the pipelined reads and writes at the start of in, and has the store
// load their entries into the CPU's cache together. It returns the keys, one for each frame in
// order, so that they are hashed only once. A bad frame is refused later, when it is decoded.
func (s *Server) prefetch(b *batch, in []byte) []store.Key {
	keys, writes := b.keys[:0], false
	for len(keys) < len(b.keys) {
		t, payload, whole := wire.PeekFrame(in)
		end := wire.HeaderSize + len(payload)
		if !whole || (end == len(in) && len(keys) == 0) { // a single frame gains nothing
			break
		}
		key, write := peer.KeyOf(t, payload)
		if key == nil {
			break
		}
		keys, in, writes = append(keys, s.Store.Key(key)), in[end:], writes || write
	}
	if len(keys) > 1 {
		s.Store.Prefetch(keys, writes)
	}
	return keys
}

// key returns the store's form of the current frame's key. The result is valid until the next
// frame.
func (b *batch) key(s *store.Store, key []byte) *store.Key {
	if len(b.prefetched) == 0 {
		b.keys[0] = s.Key(key)
		return &b.keys[0]
	}
	return &b.prefetched[0]
}
