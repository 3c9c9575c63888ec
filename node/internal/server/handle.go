package server

import (
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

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
		case peer.TypeLookup:
			done = c.handleLookup(b, h, payload)
		case peer.TypeReplicate:
			done = c.handleReplicate(b, h, payload)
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

// appendMiss is appendError for wire.CodeNotFound, without an allocation.
func appendMiss(b []byte, id uint32) []byte {
	const payload = "\x00\x01\x00\x09not found"
	return append(wire.Header{Type: wire.TypeError, Length: uint32(len(payload)), ID: id}.Append(b), payload...)
}

func (c *conn) handleGet(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.get.Parse(payload); err != nil {
		return false, err
	}
	k := b.key(c.s.Store, b.get.Key)
	if h.Type == wire.TypeGet && c.unordered(k.Point(), false) {
		const prefix = wire.HeaderSize + wire.GetReplySize
		start := len(b.out)
		out, ok := c.s.Coordinator.Peek(k, &b.get, b.now, append(b.out, make([]byte, prefix)...), &b.peeked)
		switch b.out = out[:start]; {
		case ok && b.peeked.Version == 0:
			b.out = appendMiss(b.out, h.ID)
			if !b.get.Continued {
				b.tally.Miss(c.s.requests, k.Pool().Index())
			}
			return true, nil
		case ok:
			length := len(out) - start - prefix + b.peeked.Pinned()
			wire.GetReply{Version: b.peeked.Version, Size: b.peeked.Size}.Append(appendReply(b.out, h, wire.GetReplySize+length))
			if b.out = out; b.get.Continued {
				c.s.requests.Sent(k.Pool().Index(), int64(length))
			} else {
				b.tally.Hit(c.s.requests, k.Pool().Index(), wire.TierMemory, int64(length))
			}
			return true, nil
		}
	}
	return c.dispatch(b, h, payload, k, false), nil
}

func (c *conn) handlePut(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.put.Parse(payload); err != nil {
		return false, err
	}
	k := b.key(c.s.Store, b.put.Key)
	if h.Type == wire.TypePut && c.mayWrite(k.Point()) {
		if version, receipt, ok := c.s.Coordinator.TryPut(*k, &b.put, b.now, &b.descriptor); ok {
			b.acks.frames = wire.PutReply{Version: version}.Append(appendReply(b.acks.begin(h, receipt), h, 8))
			b.tally.Put(c.s.requests, k.Pool().Index(), int64(len(b.put.Data)))
			return true, nil
		}
	}
	return c.dispatch(b, h, payload, k, true), nil
}

func (c *conn) handleDelete(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.delete.Parse(payload); err != nil {
		return false, err
	}
	k := c.s.Store.Key(b.delete.Key)
	if c.mayWrite(k.Point()) {
		if existed, receipt, ok := c.s.Coordinator.TryRemove(k, &b.delete, b.now); ok {
			b.acks.frames = append(appendReply(b.acks.begin(h, receipt), h, 1), peer.Flag(existed))
			b.tally.Delete(c.s.requests, k.Pool().Index())
			return true, nil
		}
	}
	return c.dispatch(b, h, payload, &k, true), nil
}

func (c *conn) handleLookup(b *batch, h wire.Header, payload []byte) bool {
	out, found, ok := c.s.Cluster.TryLookup(appendReply(b.out, h, 0), payload)
	switch {
	case !ok:
		return c.dispatch(b, h, payload, nil, false)
	case found:
		b.out = sealFrame(out, len(b.out))
	default:
		b.out = appendMiss(b.out, h.ID)
	}
	return true
}

func (c *conn) handleReplicate(b *batch, h wire.Header, payload []byte) bool {
	if c.hasWorker() {
		if written, receipt, ok := c.s.Cluster.TryReplicate(payload, b.now); ok {
			start := len(b.acks.frames)
			b.acks.frames = sealFrame(written.Append(appendReply(b.acks.begin(h, receipt), h, 0)), start)
			return true
		}
	}
	return c.dispatch(b, h, payload, nil, false)
}

// mayWrite also checks for a free worker, which the acknowledgement may need.
func (c *conn) mayWrite(point uint64) bool { return c.hasWorker() && c.unordered(point, true) }
