package server

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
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

// hasWorker is always true for a connection's first request, so that others
// cannot starve it.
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

// work runs do on a worker that is charged cost bytes beside its stack. It reports false if the
// connection had to be aborted instead.
func (c *conn) work(cost int, do func()) bool {
	if !c.share() {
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
	header  wire.Header
	payload []byte
	start   time.Time
	grant   *auth.Grant // the connection's when the frame came
	place   place
	entry   *accesslog.Entry     // nil unless it is logged
	held    governor.Reservation // beyond what the worker is charged
	known   store.Entry          // a Get's descriptor, if it has been looked up
	stage   *store.Stage         // the data of a large frame, which payload then lacks
}

func (c *conn) newRequest(h wire.Header, payload []byte, start time.Time) *request {
	return &request{conn: c, header: h, payload: payload, start: start, grant: c.grant, held: c.account.NewReservation()}
}

// dispatch gives a frame to a worker, in order if it is about the key k.
func (c *conn) dispatch(b *batch, h wire.Header, payload []byte, k *store.Key, write bool) bool {
	if !c.hasWorker() {
		return false
	}
	r := c.newRequest(h, bytes.Clone(payload), b.now)
	r.entry = b.takeEntry()
	c.begin(r, k, write)
	return true
}

func (c *conn) begin(r *request, k *store.Key, write bool) {
	if k != nil {
		r.place = c.join(k.Point(), write)
	}
	if r.header.Type == wire.TypeGet && c.account.HasRoom() { // now, so that the next request sees it
		r.held.Set(c.tailCost(*k))
	}
	r.launch()
}

func (r *request) launch() {
	if !r.work(r.s.Coordinator.Footprint(len(r.payload)), r.run) {
		r.end()
	}
}

// tailCost is what a Get is charged until its descriptor is known, which may have
// the longest tail. Reads from an origin can be many and slow, so they pay when
// they have it.
func (c *conn) tailCost(k store.Key) int {
	if c.s.Coordinator.HasOrigin(k.Pool()) {
		return 0
	}
	return wire.BlockSize
}

func (r *request) end() {
	r.leave(&r.place)
	r.held.Set(0)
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
		if t == peer.TypeKeys { // no wait: the member that asks holds its own memory for requests
			r.held.Set(r.s.Cluster.KeysCost())
		}
		var reply []byte
		if reply, err = r.s.Coordinator.Peer(r.ctx, t, r.payload); err != nil {
			r.answer([][]byte{appendError(nil, r.header.ID, err)}) // not a client's, so not counted
		} else {
			r.succeed(reply)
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
		err = r.administer()
	}
	if t := r.header.Type; t == wire.TypeHasChunk || t == wire.TypePutChunk || t == wire.TypeCommit {
		key, _ := keyOf(t, r.payload) // a frame that does not parse has been refused
		r.step(key, err == nil && t != wire.TypeCommit)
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

// step records one request of a large value's transfer, which a lone node lets finish when
// it stops. In a cluster the client goes on with another node.
func (r *request) step(key []byte, more bool) {
	if r.s.Cluster.Solo() {
		r.s.Transfers.Step(key, more)
	}
}

// succeed sends the reply. A long one waits for the client, so that its bytes stay
// charged to the request and hold the next ones back.
func (r *request) succeed(payload []byte) {
	for len(payload) > maxGathered && r.unsent.Load() > maxUnsent {
		if r.awaitDrain() != nil {
			return // the connection has ended
		}
	}
	r.answer([][]byte{appendReply(nil, r.header, len(payload)), payload})
}

func (r *request) forget() error {
	if len(r.payload) != 8 {
		return wire.Errorf(wire.CodeBadRequest, "Forget takes a member's ID of 8 bytes, and %d came", len(r.payload))
	}
	err := r.s.Cluster.Forget(r.ctx, wire.NodeID(binary.BigEndian.Uint64(r.payload)))
	if err == nil {
		r.succeed(nil)
	}
	return err
}

func (r *request) administer() (err error) {
	if len(r.payload) > 0 {
		return wire.Errorf(wire.CodeBadRequest, "a frame of type %#04x takes no payload", uint16(r.header.Type))
	}
	if err := r.held.Await(r.ctx, r.s.Reporter.Footprint()); err != nil {
		return err
	}
	var reply []byte
	switch r.header.Type {
	case wire.TypeMembers:
		members := r.s.Cluster.Members()
		reply = members.Append(nil)
	case wire.TypeStats:
		reply, err = json.Marshal(r.s.Reporter.Stats())
	default:
		err = r.s.Cluster.Drain(r.ctx)
	}
	if err == nil {
		r.succeed(reply)
	}
	return err
}

const (
	// listFrame is about the size of each frame of a list.
	listFrame = 32 << 10
	// listCost is for a few of those, and a step of the store's scan.
	listCost = 512 << 10
)

func (r *request) list() error {
	if err := r.held.Await(r.ctx, listCost); err != nil {
		return err
	}
	frame, size := wire.ListReply{More: true}, 0
	err := r.s.Coordinator.List(r.ctx, r.payload, func(v wire.Listed) error {
		if !r.grant.Allows(wire.AccessRead, v.Key) {
			return nil
		}
		v.Key = bytes.Clone(v.Key)
		if frame.Values, size = append(frame.Values, v), size+len(v.Key)+26; size < listFrame {
			return nil
		}
		r.succeed(frame.Append(nil))
		frame.Values, size = frame.Values[:0], 0
		return r.awaitDrain()
	})
	if err == nil {
		frame.More = false
		r.succeed(frame.Append(nil))
	}
	return err
}
