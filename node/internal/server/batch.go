package server

import (
	"encoding/binary"
	"time"

	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// batch is the scratch space for the frames of one read. Their replies leave in
// one write.
type batch struct {
	now    time.Time // taken after the read, so a lease that holds now covers its requests
	out    []byte
	joined []byte
	parts  [][]byte
	keys   [64]store.Key
	ahead  []store.Key // in keys: those of the frame in hand and the next, if prefetched
	acks   *acks
	tally  telemetry.Tally

	get        wire.Get
	put        wire.Put
	delete     wire.Delete
	peeked     store.Peeked
	descriptor wire.Descriptor
}

// flushAt is how much output a batch gathers before it writes.
const flushAt = 32 << 10

func (s *Server) beginBatch(now time.Time) *batch {
	b := s.batches.Get().(*batch)
	b.now = now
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
		b.peeked.Release()
	}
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
	if b.peeked.Pinned() == 0 {
		c.send(b.parts)
	} else {
		b.parts = b.peeked.Slices(b.parts)
		c.send(b.parts)
		b.peeked.Release()
	}
	b.out = b.out[:0]
}

// stop is why consume returned.
type stop uint8

const (
	needInput stop = iota
	needWorker
	needDrain
	unframed // the rest starts with a bad header
	aborted
)

// consume handles whole frames off the front of in, without ever waiting.
func (c *conn) consume(b *batch, in []byte) (rest []byte, why stop) {
	if c.ctx.Err() != nil {
		return in, aborted
	}
	for b.ahead = nil; len(in) >= wire.HeaderSize; b.ahead = b.ahead[min(1, len(b.ahead)):] {
		if len(b.ahead) == 0 {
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
		case c.unsent.Load() > maxUnsent:
			return in, needDrain
		case !c.handle(b, h, in[wire.HeaderSize:end]):
			return in, needWorker
		}
		if in = in[end:]; len(b.out) >= flushAt || b.peeked.Pinned() > 0 {
			if len(in) == 0 {
				break // endBatch writes it
			}
			c.flushBatch(b)
		}
	}
	if len(in) >= 4 && string(in[:4]) != "ELCA" { // no need to wait for the rest
		return in, unframed
	}
	return in, needInput
}

// prefetch looks ahead over a run of pipelined Gets and Puts, and returns their
// keys. It reads only those, and leaves any fault to be found later.
func (s *Server) prefetch(b *batch, in []byte) []store.Key {
	keys, writes := b.keys[:0], false
	for len(in) >= wire.HeaderSize && len(keys) < len(b.keys) {
		end, at := wire.HeaderSize+int(binary.BigEndian.Uint32(in[8:])), wire.HeaderSize+1
		switch wire.Type(binary.BigEndian.Uint16(in[6:])) {
		case wire.TypeGet:
			at += 8 + 8
		case wire.TypePut:
			at, writes = at+4, true
		default:
			at = end
		}
		if end > len(in) || at+2 > end || (end == len(in) && len(keys) == 0) {
			break
		}
		key := in[at+2 : min(at+2+int(binary.BigEndian.Uint16(in[at:])), end)]
		keys, in = append(keys, s.Store.Key(key)), in[end:]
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
