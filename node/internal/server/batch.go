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

// batch is the scratch space for the frames of one read. Their replies leave in
// one write.
type batch struct {
	now     time.Time // taken after the read, so a lease that holds now covers its requests
	out     []byte
	joined  []byte
	parts   [][]byte
	keys    [64]store.Key
	ahead   []store.Key // in keys: those of the frame in hand and the next, if prefetched
	acks    *acks
	tally   telemetry.Tally
	sampler telemetry.Sampler

	conn   *conn            // whose frames are being handled
	frame  frame            // the one in hand, for Park
	parked bool             // one of the connection's has
	entry  *accesslog.Entry // of the frame in hand, until something takes it

	probe      coordinator.Probe
	read       replication.Read
	write      peer.Write
	delete     wire.Delete
	descriptor wire.Descriptor
	result     replication.Result
}

type frame struct {
	header  wire.Header
	payload []byte
	key     *store.Key // nil if the request needs no place in its connection's order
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

// reply sends what the batch has for c, and leaves it free for another connection.
func (c *conn) reply(b *batch) {
	// The counts come first, so a client that has its reply finds it counted.
	b.tally.Flush(c.s.requests, b.now)
	if len(b.acks.waits) > 0 {
		c.acknowledgeLater(b.acks)
		b.acks = c.s.acks.Get().(*acks)
	}
	c.flushBatch(b)
}

// discard drops what a panic has left, which the next connection must not get.
func (b *batch) discard() {
	if len(b.out)+len(b.acks.frames) > 0 {
		b.out, b.acks = b.out[:0], new(acks)
		b.probe.Release()
	}
	b.entry = nil
}

// flushBatch writes the gathered replies, and what the last one has pinned.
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

// stop is why consume returned.
type stop uint8

const (
	needInput stop = iota
	needWorker
	needDrain
	needRelay // the rest starts with a Relay frame
	unframed  // the rest starts with a bad header
	aborted
)

// consume handles whole frames off the front of in, without ever waiting.
func (c *conn) consume(b *batch, in []byte) (rest []byte, why stop) {
	if c.ctx.Err() != nil {
		return in, aborted
	}
	b.conn, b.parked = c, false
	logging := c.s.AccessLog.On()
	for b.ahead = nil; len(in) >= wire.HeaderSize; b.ahead = b.ahead[min(1, len(b.ahead)):] {
		if len(b.ahead) == 0 && c.replies == nil {
			b.ahead = c.s.prefetch(b, in)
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
			return in, needDrain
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
			c.reply(b)
		}
	}
	if len(in) >= 4 && string(in[:4]) != "ELCA" { // no need to wait for the rest
		return in, unframed
	}
	return in, needInput
}

// prefetch looks ahead over a run of pipelined reads and writes, and returns their
// keys. It reads only those, and leaves any fault to be found later.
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

// key prepares the key of the frame in hand. The result lasts until the next frame.
func (b *batch) key(s *store.Store, key []byte) *store.Key {
	if len(b.ahead) == 0 {
		b.keys[0] = s.Key(key)
		return &b.keys[0]
	}
	return &b.ahead[0]
}
