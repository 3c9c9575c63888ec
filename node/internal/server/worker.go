package server

import (
	"bytes"
	"time"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// maxWorkers is how many requests of one connection run at once.
const maxWorkers = 1024

// hasWorker reports whether the connection may start another request. It may always have one, so
// that other connections cannot starve it.
func (c *conn) hasWorker() bool {
	n := c.workers.Load()
	return n == 0 || (n < maxWorkers && c.account.HasRoom())
}

func (c *conn) awaitWorker() error {
	for !c.hasWorker() {
		select {
		case <-c.workerDone:
		case <-time.After(20 * time.Millisecond): // other connections may have made room
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
	return nil
}

// work runs do on a worker, and charges the connection for the worker's stack and cost bytes more.
// It reports false if the connection had to be aborted instead.
func (c *conn) work(cost int, do func()) bool {
	if !c.dupFD() {
		return false
	}
	c.workers.Add(1)
	c.account.ChargeBuffers(stackCost)
	c.account.Charge(cost)
	c.account.Moved()
	c.spawn(func() {
		defer func() {
			c.account.ChargeBuffers(-stackCost)
			c.account.Charge(-cost)
			c.endWork(1)
		}()
		do()
	})
	return true
}

func (c *conn) endWork(requests int32) {
	c.workers.Add(-requests)
	select {
	case c.workerDone <- struct{}{}:
	default:
	}
}

// request is a frame on a worker.
type request struct {
	*conn
	header      wire.Header
	payload     []byte
	start       time.Time
	grant       *auth.Grant // the connection's when the frame came
	ticket      ticket
	entry       *accesslog.Entry     // nil unless it is logged
	reservation governor.Reservation // memory beyond what the worker itself is charged
	known       store.Entry          // a Get's descriptor, if it has been looked up
	stage       *store.Stage         // the data of a large frame, which payload then lacks
}

func (c *conn) newRequest(h wire.Header, payload []byte, start time.Time) *request {
	return &request{conn: c, header: h, payload: payload, start: start, grant: c.grant, reservation: c.account.NewReservation()}
}

// dispatch gives a copy of a frame to a worker. If k is not nil, the request keeps its order among
// those for that key. dispatch reports false, having done nothing, if no worker is free.
func (c *conn) dispatch(b *batch, h wire.Header, payload []byte, k *store.Key, write bool) bool {
	if !c.hasWorker() {
		return false
	}
	r := c.newRequest(h, bytes.Clone(payload), b.now)
	r.entry = b.takeEntry()
	c.startRequest(r, k, write)
	return true
}

func (c *conn) startRequest(r *request, k *store.Key, write bool) {
	if k != nil {
		r.ticket = c.join(k.Point(), write)
	}
	if r.header.Type == wire.TypeGet && c.account.HasRoom() { // reserve now, so that hasWorker counts it for the next frame
		r.reservation.Set(c.tailCost(*k))
	}
	r.launch()
}

func (r *request) launch() {
	if t := r.header.Type; t == wire.TypeGet || t == wire.TypeGetChunk {
		r.slowReads.Add(1)
	}
	if !r.work(r.s.Coordinator.Footprint(len(r.payload)), r.run) {
		r.end()
	}
}

// tailCost is what a Get reserves until its descriptor is known: enough for the longest tail. A
// read from an origin reserves nothing until then, because many of them can be waiting for a slow
// origin.
func (c *conn) tailCost(k store.Key) int {
	if c.s.Coordinator.HasOrigin(k.Pool()) {
		return 0
	}
	return wire.BlockSize
}

func (r *request) end() {
	r.leave(&r.ticket)
	r.reservation.Set(0)
	if r.stage != nil {
		r.stage.Close()
	}
}

func (r *request) run() {
	defer r.end()
	defer r.s.Transfers.Begin().End()
	var err error
	switch t := r.header.Type; {
	case peer.Owns(t):
		if t == peer.TypeKeys { // reserve without waiting: two members that ask each other could deadlock
			r.reservation.Set(r.s.Cluster.KeysCost())
		}
		var reply []byte
		reply, err = r.s.Coordinator.Peer(r.ctx, t, r.payload)
		if err != nil {
			r.sendCoalesced([][]byte{appendError(nil, r.header.ID, err)}) // only errors to clients are counted
		} else {
			r.sendReply(reply)
		}
		return
	case t == wire.TypeGet:
		err = r.get()
	case t == wire.TypeCheck:
		err = r.check()
	case t == wire.TypeGetChunk:
		err = r.getChunk()
	case t == wire.TypePut, t == wire.TypeCommit:
		err = r.put()
	case t == wire.TypeDelete:
		err = r.delete()
	case t == wire.TypePutChunk:
		err = r.putChunk()
	case t == wire.TypeHasChunk:
		err = r.hasChunk()
	case t == wire.TypeTop:
		err = r.top()
	case t == wire.TypeForget:
		err = r.forget()
	case t == wire.TypeList:
		err = r.list()
	case t == wire.TypeKeys:
		err = r.keys()
	case t == wire.TypeDeletePrefix:
		err = r.deletePrefix()
	default:
		err = r.handleAdmin()
	}
	if t := r.header.Type; t == wire.TypeHasChunk || t == wire.TypePutChunk || t == wire.TypeCommit {
		key, _ := keyOf(t, r.payload) // a frame that does not parse has been refused
		r.recordTransferStep(key, err == nil && t != wire.TypeCommit)
	}
	r.logOutcome(r.entry, err)
	if err != nil {
		r.sendError(r.header.ID, err)
	}
}

// countSent counts bytes of a value that go to the client.
func (r *request) countSent(pool int, bytes int64) {
	r.s.requests.Sent(pool, bytes)
	if r.entry != nil {
		r.entry.Sent += bytes
	}
}

// recordTransferStep tells the tracker that a large value is being moved in several requests, and
// whether more follow. A lone node that is stopping lets such a transfer finish. In a cluster the
// client continues with another node instead.
func (r *request) recordTransferStep(key []byte, more bool) {
	if r.s.Cluster.Solo() {
		r.s.Transfers.Step(key, more)
	}
}

// sendReply sends the successful reply. A long one first waits until the client has read earlier
// replies. Its bytes stay charged to the request meanwhile, which keeps further requests from
// starting.
func (r *request) sendReply(payload []byte) {
	for len(payload) > maxCoalesced && r.unsent.Load() > maxUnsent {
		if r.awaitSent() != nil {
			return // the connection has ended
		}
	}
	r.sendCoalesced([][]byte{appendReplyHeader(nil, r.header, len(payload)), payload})
}
