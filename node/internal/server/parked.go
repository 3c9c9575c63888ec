package server

import (
	"bytes"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

// parked is a request whose operation waits for a peer, the disk or memory. It has no
// goroutine, and counts as one of its connection's workers.
type parked struct {
	c       *conn
	grant   *auth.Grant // a Get's
	header  wire.Header
	start   time.Time
	cost    int
	ticket  ticket
	pool    int   // its index
	size    int64 // of a Put's data
	extend  bool  // a Put appends
	entry   *accesslog.Entry
	payload []byte // a Get's
}

// parkedCost is what a parked request is charged beside its bytes.
const parkedCost = 2 << 10

// Park turns the current frame into a parked request. Package replication calls it when an
// operation cannot complete at once.
func (b *batch) Park() replication.Waiter {
	c, f := b.conn, &b.frame
	p := c.s.parked.Get().(*parked)
	p.c, p.header, p.start, p.cost = c, f.header, b.now, parkedCost+c.s.Coordinator.Footprint(len(f.payload))
	p.ticket, p.pool, p.size, p.extend, p.payload = ticket{}, 0, 0, false, p.payload[:0]
	p.entry = b.takeEntry()
	switch f.header.Type {
	case wire.TypeGet:
		p.payload, p.grant = append(p.payload, f.payload...), c.grant
	case wire.TypePut:
		p.size, p.extend = int64(len(b.write.Data)), b.write.Extend
	case peer.TypeLookup:
		p.cost += wire.BlockSize // for its reply, which cannot wait for memory
	}
	if p.extend || (f.header.Type == peer.TypeForward && c.session.Appends()) {
		p.cost += stackCost + wire.BlockSize // for the old value
	}
	if work := c.peerWork(f.header.Type); work != nil {
		work.Add(1)
	}
	if f.key != nil {
		p.pool, p.ticket = f.key.Pool().Index(), c.join(f.key.Point(), f.header.Type != wire.TypeGet)
	}
	if !b.parked { // these calls are needed only once for each read
		b.parked = true
		c.dupFD() // if it fails, the connection is aborted and the reply goes nowhere
		c.account.Moved()
	}
	c.refs.Add(1)
	c.workers.Add(1)
	c.account.Charge(p.cost)
	return p
}

// finished is the replies to parked requests that have ended. They leave together.
type finished struct {
	acks
	tally telemetry.Tally
	start time.Time // when the requests in the tally began
	count int32
	cost  int
}

// finishing collects a connection's finished requests until a worker sends their replies.
type finishing struct {
	finishedMu sync.Mutex
	finished   *finished
}

// Done takes the operation's result. It runs under a lock of package replication and must not
// block, so it only adds the reply to those that a worker is about to send.
func (p *parked) Done(r *replication.Result) {
	c := p.c
	c.finishedMu.Lock()
	f := c.finished
	first := f == nil
	if first {
		f = c.s.finished.Get().(*finished)
		c.finished = f
	}
	if !f.start.Equal(p.start) {
		f.tally.Flush(c.s.requests, f.start)
		f.start = p.start
	}
	before := len(f.frames)
	switch t := p.header.Type; t {
	case wire.TypeGet:
		p.gotDescriptor(f, r)
	case wire.TypePut, wire.TypeDelete:
		c.appendWritten(&f.acks, &f.tally, p.header, p.pool, p.size, p.extend, r)
	default:
		appendPeerReply(&f.acks, p.header, r)
		if work := c.peerWork(t); work != nil {
			work.Add(-1)
		}
	}
	if p.entry != nil {
		c.logReply(p.entry, f.frames[before:])
	}
	f.count, f.cost = f.count+1, f.cost+p.cost
	c.finishedBytes.Add(int64(len(f.frames) - before))
	c.finishedMu.Unlock()

	c.leave(&p.ticket)
	p.c = nil
	c.s.parked.Put(p)
	if first {
		c.s.workerPool.Run(c.sendFinished)
	}
}

// gotDescriptor adds the reply to a Get if the descriptor contains all the data and the client is
// keeping up. Otherwise it passes the request, with its ticket, to a worker.
func (p *parked) gotDescriptor(f *finished, r *replication.Result) {
	c := p.c
	var g wire.Get
	_ = g.Parse(p.payload) // it has been parsed before
	pool := c.s.Store.Pool(g.Key)
	switch {
	case r.Err == nil:
		reply, data, ok := c.s.Coordinator.InDescriptor(pool, &g, r.Entry)
		if ok && (len(data) <= parkedCost/2 || c.unsent.Load()+c.finishedBytes.Load() <= maxUnsent) {
			f.frames = append(reply.Append(appendReplyHeader(f.frames, p.header, wire.GetReplySize+len(data))), data...)
			c.countHit(&f.tally, &g, p.pool, reply.Tier, len(data))
			if reply.Tier == wire.TierDisk {
				c.slowReads.Add(1)
			}
			return
		}
	case c.isMiss(pool, r.Err):
		f.frames = c.appendCountedMiss(f.frames, &f.tally, &g, p.pool, p.header.ID)
		return
	case !errors.Is(r.Err, wire.CodeNotFound):
		c.s.requests.Failed(wire.CodeOf(r.Err))
		f.frames = appendError(f.frames, p.header.ID, r.Err)
		return
	}
	next := &request{conn: c, header: p.header, payload: bytes.Clone(p.payload), start: p.start, grant: p.grant, ticket: p.ticket, reservation: c.account.NewReservation()}
	next.entry, p.entry, p.ticket = p.entry, nil, ticket{}
	if r.Err == nil && next.reservation.Try(r.Entry.HeadBytes()+len(r.Entry.IDs)+len(r.Entry.Tail)) {
		next.known = replication.CloneEntry(r.Entry)
	}
	next.launch()
}

// sendFinished sends the replies that have collected, and releases what Park took for each of
// their requests.
func (c *conn) sendFinished() {
	c.finishedMu.Lock()
	more := c.workers.Load() > c.finished.count
	c.finishedMu.Unlock()
	if more { // those that are about to finish can share the write
		runtime.Gosched()
	}
	c.finishedMu.Lock()
	f := c.finished
	c.finished = nil
	c.finishedMu.Unlock()

	size, count, cost := len(f.frames), f.count, f.cost
	defer func() {
		c.finishedBytes.Add(-int64(size))
		c.account.Charge(-cost)
		c.endWork(count)
		c.refs.Add(1 - count)
		c.unref()
	}()
	defer c.recoverPanic()
	f.tally.Flush(c.s.requests, f.start)
	c.sendAcks(&f.acks)
	f.count, f.cost = 0, 0
	c.s.finished.Put(f)
}
