package server

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// peering is the state of a connection between two nodes.
type peering struct {
	session             *replication.Session // belongs to the reader
	replies             *replication.Stream  // if this node has made the connection, and so reads replies
	host                netip.Addr           // the remote address
	isStream, overLimit bool                 // how its peerHost counts it
	// These count parked requests. A forwarded write waits for Replicate requests on other nodes,
	// whereas Replicate and Lookup are the last hop. The two kinds have separate limits, or
	// forwarded writes could use up the room that they need in order to finish.
	forwards, leafRequests atomic.Int32
}

// peerWork returns the counter for parked requests of type t. It returns nil for the other types,
// of which a peer sends few.
func (p *peering) peerWork(t wire.Type) *atomic.Int32 {
	switch t {
	case peer.TypeForward:
		return &p.forwards
	case peer.TypeReplicate, peer.TypeLookup:
		return &p.leafRequests
	}
	return nil
}

// A peer may always have minPeerWork requests of a kind parked, and more while there is memory.
const minPeerWork = 8

func (c *conn) peerSession() *replication.Session {
	if c.session == nil {
		c.session = c.s.Cluster.NewSession()
	}
	return c.session
}

// handlePeer passes a frame to package replication. The server never stops reading a peer's
// stream, because the requests that have the memory may be waiting for its next frame. So a
// request for which there is no room is refused, and its sender tries again.
func (c *conn) handlePeer(b *batch, h wire.Header, payload []byte) {
	b.frame.set(h, payload, nil)
	session := c.peerSession()
	if work := c.peerWork(h.Type); work != nil && work.Load() >= minPeerWork && !c.account.HasRoom() {
		b.result = replication.Result{Err: replication.ErrRetry}
	} else if !session.Handle(h.Type, payload, b.now, b, &b.result) {
		return
	}
	if h.Type == peer.TypeOpen && b.result.Err == nil {
		c.markStream()
	}
	appendPeerReply(b.acks, h, &b.result)
	if session.Superseded() {
		c.abort()
	}
}

func appendPeerReply(a *acks, h wire.Header, r *replication.Result) {
	start := len(a.frames)
	switch {
	case r.Err == nil:
		a.frames = sealFrame(replication.AppendReply(appendReplyHeader(a.begin(h, r.Receipt), h, 0), h.Type, r), start)
	case h.Type == peer.TypeLookup && errors.Is(r.Err, wire.CodeNotFound):
		a.frames = appendMiss(a.frames, h.ID)
	default:
		a.frames = appendError(a.frames, h.ID, r.Err) // only errors to clients are counted
	}
}

// relayCost is for two goroutines and their buffers.
const relayCost = 2 * (stackCost + 32<<10)

// relay answers a Relay frame, and then carries bytes both ways until either end closes.
// The two ends have their own timeouts, and TCP's keep-alives find one that has died.
func (c *conn) relay(in *input, frame []byte) error {
	var h wire.Header
	if err := h.Parse(frame); err != nil {
		return err
	}
	far, err := c.s.Cluster.DialForRelay(c.ctx, string(frame[wire.HeaderSize:][:h.Length]))
	if err != nil {
		c.send([][]byte{appendError(nil, h.ID, err)})
		return c.closeGently(in)
	}
	defer context.AfterFunc(c.ctx, func() { _ = far.Close() })() // the copies report what matters
	defer far.Close()                                            //nolint:errcheck // likewise
	if !c.account.ChargeBuffersOrShed(relayCost) {
		return io.EOF
	}
	defer c.account.ChargeBuffers(-relayCost)
	c.send([][]byte{appendReplyHeader(nil, h, 0)})
	if err := errors.Join(c.awaitSent(), in.file.SetDeadline(time.Time{})); err != nil {
		return err
	}
	c.spawn(func() {
		_, err := io.Copy(in.file, far)
		c.abortWith(errors.Join(err, io.EOF))
	})
	_, err = io.Copy(far, in.file)
	return errors.Join(err, io.EOF)
}
