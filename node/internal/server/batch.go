package server

import (
	"encoding/binary"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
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
	for prefetched := 0; len(in) >= wire.HeaderSize; prefetched-- {
		if prefetched <= 0 {
			prefetched = c.s.prefetch(b, in)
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

// prefetch looks ahead over a run of pipelined Gets and Puts, and returns how many
// it has passed. It reads only their keys, and leaves any fault to be found later.
func (s *Server) prefetch(b *batch, in []byte) int {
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
	return len(keys)
}

// permit returns why the connection may not send a type of frame, or nil.
func (c *conn) permit(t wire.Type) error {
	var need wire.Access
	switch t {
	case wire.TypeHello:
		return nil
	case wire.TypeGet, wire.TypeCheck, wire.TypeGetChunk, wire.TypeMembers, wire.TypeStats, wire.TypeList:
		need = wire.AccessRead
	case wire.TypePut, wire.TypeCommit, wire.TypeDelete, wire.TypePutChunk, wire.TypeHasChunk, wire.TypeDrain:
		need = wire.AccessWrite
	default:
		if need = wire.AccessPeer; t != wire.TypeGossipPush && !peer.Owns(t) {
			return wire.Errorf(wire.CodeUnsupported, "unknown frame type %#04x", uint16(t))
		}
	}
	if c.access < need {
		return auth.Refusal(need)
	}
	return nil
}

// handle answers a frame or gives it to a worker. It reports false, having done
// nothing, if that has to wait.
func (c *conn) handle(b *batch, h wire.Header, payload []byte) bool {
	done, err := true, c.permit(h.Type)
	if err == nil {
		switch h.Type {
		case wire.TypeGet, wire.TypeCheck:
			done, err = c.handleGet(b, h, payload)
		case wire.TypePut, wire.TypeCommit:
			done, err = c.handlePut(b, h, payload)
		case wire.TypeDelete:
			done, err = c.handleDelete(b, h, payload)
		case wire.TypeHello:
			err = c.handleHello(b, h, payload)
		case wire.TypeGossipPush:
			err = c.s.Cluster.Receive(payload)
		default:
			done = c.dispatch(b, h, payload, nil, false)
		}
	}
	if err != nil {
		c.s.requests.Failed(wire.CodeOf(err))
		b.out = appendError(b.out, h.ID, err)
		return true
	}
	return done
}

func (c *conn) handleHello(b *batch, h wire.Header, payload []byte) (err error) {
	reply := wire.HelloReply{Node: c.s.Cluster.ID(), Hash: c.s.Hash, Access: c.access, Challenge: c.challenge}
	if len(payload) > 0 {
		var hello wire.Hello
		if err := hello.Parse(payload); err != nil {
			return err
		}
		if reply.Access, reply.Proof, err = c.s.Guard.Verify(&hello, c.challenge); err != nil {
			if hello.Peer {
				c.s.Cluster.Refused(err)
			}
			return err
		}
		c.access = reply.Access
	}
	start := len(b.out)
	b.out = sealFrame(reply.Append(appendReply(b.out, h, 0)), start)
	return nil
}

// notFound is the payload of the Error frame for a miss.
const notFound = "\x00\x01\x00\x09not found"

func (c *conn) handleGet(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.get.Parse(payload); err != nil {
		return false, err
	}
	k := c.s.Store.Key(b.get.Key)
	if h.Type == wire.TypeGet && c.unordered(k.Point(), false) {
		const prefix = wire.HeaderSize + wire.GetReplySize
		start := len(b.out)
		out, ok := c.s.Coordinator.Peek(k, &b.get, b.now, append(b.out, make([]byte, prefix)...), &b.peeked)
		switch b.out = out[:start]; {
		case ok && b.peeked.Version == 0:
			b.out = append(wire.Header{Type: wire.TypeError, Length: uint32(len(notFound)), ID: h.ID}.Append(b.out), notFound...)
			b.tally.Miss(c.s.requests, k.Pool().Index())
			return true, nil
		case ok:
			length := len(out) - start - prefix + b.peeked.Pinned()
			wire.GetReply{Version: b.peeked.Version, Size: b.peeked.Size}.Append(appendReply(b.out, h, wire.GetReplySize+length))
			b.out = out
			b.tally.Hit(c.s.requests, k.Pool().Index(), wire.TierMemory, int64(length))
			return true, nil
		}
	}
	return c.dispatch(b, h, payload, &k, false), nil
}

func (c *conn) handlePut(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.put.Parse(payload); err != nil {
		return false, err
	}
	k := c.s.Store.Key(b.put.Key)
	if h.Type == wire.TypePut && c.mayWrite(k) {
		if version, receipt, ok := c.s.Coordinator.TryPut(k, &b.put, b.now, &b.descriptor); ok {
			b.acks.frames = wire.PutReply{Version: version}.Append(appendReply(b.acks.begin(h, receipt), h, 8))
			b.tally.Put(c.s.requests, k.Pool().Index(), int64(len(b.put.Data)))
			return true, nil
		}
	}
	return c.dispatch(b, h, payload, &k, true), nil
}

func (c *conn) handleDelete(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.delete.Parse(payload); err != nil {
		return false, err
	}
	k := c.s.Store.Key(b.delete.Key)
	if c.mayWrite(k) {
		if existed, receipt, ok := c.s.Coordinator.TryRemove(k, &b.delete, b.now); ok {
			b.acks.frames = append(appendReply(b.acks.begin(h, receipt), h, 1), peer.Flag(existed))
			b.tally.Delete(c.s.requests, k.Pool().Index())
			return true, nil
		}
	}
	return c.dispatch(b, h, payload, &k, true), nil
}

// mayWrite also checks for a free worker, which the acknowledgement may need.
func (c *conn) mayWrite(k store.Key) bool { return c.hasWorker() && c.unordered(k.Point(), true) }
