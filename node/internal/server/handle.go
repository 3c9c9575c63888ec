package server

import (
	"errors"
	"slices"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// handle answers a frame, parks it or gives it to a worker. It reports false, having done
// nothing, if that has to wait.
func (c *conn) handle(b *batch, h wire.Header, payload []byte) bool {
	done, err := true, c.permit(h.Type, payload)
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
			err = c.peerSession().Push(payload)
		default:
			if replication.Handles(h.Type) {
				c.handlePeer(b, h, payload)
			} else {
				done = c.dispatch(b, h, payload, nil, false)
			}
		}
	}
	if err != nil {
		c.s.requests.Failed(wire.CodeOf(err))
		b.out = appendError(b.out, h.ID, err)
		return true
	}
	return done
}

// handleHello sends the challenge for an empty Hello, and otherwise checks the proof and changes
// the connection's grant.
func (c *conn) handleHello(b *batch, h wire.Header, payload []byte) error {
	reply := wire.HelloReply{Node: c.s.Cluster.ID(), Hash: c.s.Hash, Access: c.grant.Most(), Challenge: c.challenge}
	if len(payload) > 0 {
		var hello wire.Hello
		if err := hello.Parse(payload); err != nil {
			return err
		}
		grant, proof, err := c.s.Guard.Verify(&hello, c.challenge)
		if err == nil && hello.Peer {
			err = c.checkPeerCertificate()
		}
		if err != nil {
			if hello.Peer {
				c.s.Cluster.Refused(err)
			}
			return err
		}
		c.grant, reply.Access, reply.Proof = grant, grant.Most(), proof
	}
	if c.notPeer != nil {
		reply.Access = min(reply.Access, wire.AccessWrite)
	}
	start := len(b.out)
	b.out = sealFrame(reply.Append(appendReplyHeader(b.out, h, 0)), start)
	return nil
}

// appendMiss is appendError for wire.CodeNotFound, without an allocation.
func appendMiss(b []byte, id uint32) []byte {
	const payload = "\x00\x01\x00\x09not found"
	return append(wire.Header{Type: wire.TypeError, Length: uint32(len(payload)), ID: id}.Append(b), payload...)
}

// handleGet answers a hit in memory or a plain miss itself, and parks or dispatches any other
// read. Like handle, it reports false if the frame has to wait.
func (c *conn) handleGet(b *batch, h wire.Header, payload []byte) (bool, error) {
	g := &b.probe.Get
	if err := g.Parse(payload); err != nil {
		return false, err
	}
	if reserved.Is(g.Key) {
		return false, auth.ErrReserved
	}
	if b.sampler.Due() && !g.Continued {
		c.s.requests.Hot.Sample(&b.sampler, g.Key)
	}
	k := b.key(c.s.Store, g.Key)
	if h.Type != wire.TypeGet || !c.mayRunNow(k.Point(), false) {
		return c.dispatch(b, h, payload, k, false), nil
	}
	var caller replication.Caller
	// Without a caller the read cannot park, so it is answered only if it completes at once.
	if c.hasWorker() {
		caller = b
	}
	const prefix = wire.HeaderSize + wire.GetReplySize
	start := len(b.out)
	b.out = slices.Grow(b.out, prefix)
	b.probe.Out = b.out[:start+prefix] // leave room for the header, whose length is known only afterwards
	b.frame.set(h, payload, k)
	b.read.Key, b.read.Probe, b.read.Options.Range, b.read.Options.NoPromote = k, &b.probe, g.Range, g.NoPromote
	completed := c.s.Cluster.Read(&b.read, b.now, caller, &b.result)
	out, pool := b.probe.Out, k.Pool()
	b.out = out[:start]
	switch err := b.result.Err; {
	case !completed: // it has been parked
	case err == nil && b.result.Entry.Descriptor == nil: // the probe has the data
		length := len(out) - start - prefix + b.probe.Pinned()
		b.probe.Reply().Append(appendReplyHeader(b.out, h, wire.GetReplySize+length))
		b.out = out
		c.countHit(&b.tally, g, pool.Index(), wire.TierMemory, length)
	case c.isMiss(pool, err):
		b.out = c.appendCountedMiss(b.out, &b.tally, g, pool.Index(), h.ID)
	case caller == nil:
		return false, nil
	default: // the lookup has ended, and Done takes the read on from there
		b.Park().Done(&b.result)
	}
	return true, nil
}

// isMiss reports whether a lookup's error means that the read is a miss. In a pool with an origin
// it does not, since the origin has yet to be asked.
func (c *conn) isMiss(pool *store.Pool, err error) bool {
	return errors.Is(err, wire.CodeNotFound) && !c.s.Coordinator.HasOrigin(pool)
}

func (c *conn) countHit(t *telemetry.Tally, g *wire.Get, pool int, tier wire.Tier, length int) {
	if g.Continued {
		c.s.requests.Sent(pool, int64(length))
	} else {
		t.Hit(c.s.requests, pool, tier, int64(length))
	}
}

func (c *conn) appendCountedMiss(b []byte, t *telemetry.Tally, g *wire.Get, pool int, id uint32) []byte {
	if !g.Continued {
		t.Miss(c.s.requests, pool)
	}
	return appendMiss(b, id)
}

func (c *conn) handlePut(b *batch, h wire.Header, payload []byte) (bool, error) {
	w := &b.write
	if err := w.Put.Parse(payload); err != nil {
		return false, err
	}
	if reserved.Is(w.Key) {
		return false, auth.ErrReserved
	}
	if b.sampler.Due() {
		c.s.requests.Hot.Sample(&b.sampler, w.Key)
	}
	k := b.key(c.s.Store, w.Key)
	if h.Type != wire.TypePut || len(w.Data) > wire.BlockSize { // a worker must store its chunks first
		return c.dispatch(b, h, payload, k, true), nil
	}
	if err := c.s.Coordinator.Writable(k.Pool()); err != nil {
		return false, err
	}
	b.descriptor = wire.Descriptor{}
	b.descriptor.Size, b.descriptor.Tail = uint64(len(w.Data)), w.Data
	w.Op, w.Descriptor = peer.OpPut, &b.descriptor
	return c.write(b, h, payload, k), nil
}

func (c *conn) handleDelete(b *batch, h wire.Header, payload []byte) (bool, error) {
	if err := b.delete.Parse(payload); err != nil {
		return false, err
	}
	if reserved.Is(b.delete.Key) {
		return false, auth.ErrReserved
	}
	if b.sampler.Due() {
		c.s.requests.Hot.Sample(&b.sampler, b.delete.Key)
	}
	k := b.key(c.s.Store, b.delete.Key)
	if b.delete.MemoryOnly {
		return c.dispatch(b, h, payload, k, true), nil
	}
	b.write = coordinator.Deletion(&b.delete)
	return c.write(b, h, payload, k), nil
}

// write applies or parks b.write. If an earlier request for the key is still running, a worker
// takes the frame instead. It reports false if the frame has to wait.
func (c *conn) write(b *batch, h wire.Header, payload []byte, k *store.Key) bool {
	if !c.hasWorker() || !c.mayRunNow(k.Point(), true) {
		return c.dispatch(b, h, payload, k, true)
	}
	b.frame.set(h, payload, k)
	if c.s.Cluster.Write(k, &b.write, b.now, b, &b.result) {
		c.appendWritten(b.acks, &b.tally, h, k.Pool().Index(), int64(len(b.write.Data)), b.write.Extend, &b.result)
	}
	return true
}
