package simulator

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// callback takes an operation's result, at once or later.
type callback func(*replication.Result)

func (c callback) Park() replication.Waiter   { return c }
func (c callback) Done(r *replication.Result) { c(r) }

// read reads a key through a node, and has the result checked. A miss has no descriptor.
func (w *world) read(n *node, key string, then func(*wire.Descriptor, error)) {
	began, p := w.now, n.process
	done := callback(func(r *replication.Result) {
		d, err := replication.CloneEntry(r.Entry).Descriptor, r.Err
		if err == nil {
			w.checkRead(n, key, began, d)
		} else if errors.Is(err, wire.CodeNotFound) {
			err = nil
		}
		w.after(0, nil, func() { then(d, err) })
	})
	w.after(w.latency(), p, func() {
		k := w.keys.Key([]byte(key))
		var result replication.Result
		if p.Read(&replication.Read{Key: &k}, p.Now(), done, &result) {
			done(&result)
		}
	})
}

// attempt sends a write to a node, where it arrives after the delay.
func (w *world) attempt(op *write, p *process, x wire.Extras, delay time.Duration, then func(peer.Written, error)) {
	done := callback(func(r *replication.Result) {
		written, err := r.Written, r.Err
		w.after(w.latency(), nil, func() { then(written, err) })
	})
	w.after(delay, p, func() {
		if w.readOnly {
			done(&replication.Result{Err: replication.ErrStopped})
			return
		}
		request := &peer.Write{Op: peer.OpDelete, Put: wire.Put{Key: []byte(op.key), Extend: op.kind == appendOp, Extras: x}}
		if op.kind != deleteOp {
			request.Op, request.Descriptor = peer.OpPut, &wire.Descriptor{Size: uint64(len(op.value)), Tail: []byte(op.value)}
		}
		if op.ifMatch != 0 {
			request.IfMatch = []uint64{op.ifMatch}
		}
		k := w.keys.Key(request.Key)
		var result replication.Result
		if p.Write(&k, request, p.Now(), done, &result) {
			done(&result)
		}
		clear(request.Key) // these are the caller's
		if request.Descriptor != nil {
			clear(request.Descriptor.Tail)
		}
	})
}

// writeOnce makes a write as an HTTP client does: with no ID, and no second attempt.
func (w *world) writeOnce(n *node, op *write) {
	p := n.process
	w.attempt(op, p, wire.Extras{}, w.latency(), func(written peer.Written, err error) {
		op.maybeApplied, op.noMember = inDoubt(err), p.View().Phase().Ended()
		w.end(op, written, err)
	})
}

func inDoubt(err error) bool {
	return wire.CodeOf(err) == wire.CodeUnavailable && !errors.Is(err, wire.ReasonNotApplied) &&
		!errors.Is(err, wire.ReasonStaleIncarnation) && !errors.Is(err, wire.ReasonStaleWriteID)
}

// retrier makes a write as the Go client does. Its connections reset now and then, with
// the request lost, delivered late, or carried out and not answered.
type retrier struct {
	w     *world
	op    *write
	id    wire.WriteID
	tries int
}

func (w *world) writeWithRetries(op *write) {
	r := &retrier{w: w, op: op}
	r.rename(w.upTo(time.Second))
}

// rename takes a new ID, whose clock is as old as age when it is first used.
func (r *retrier) rename(age time.Duration) {
	w := r.w
	if running := w.those((*node).running); len(running) > 0 {
		r.id = wire.WriteID{Nonce: w.rand.Uint64() | 1, Clock: pick(w, running).Members().Clock}
	}
	w.after(age, nil, func() {
		if r.tries == 0 {
			w.begin(r.op)
		}
		r.try()
	})
}

func (r *retrier) try() {
	w, op := r.w, r.op
	nodes := w.those((*node).up)
	r.tries++
	if len(nodes) == 0 || r.tries > 6 || r.id.Nonce == 0 {
		op.noMember = true
		w.end(op, peer.Written{}, wire.CodeUnavailable)
		return
	}
	p, ended := pick(w, nodes).process, false
	broken := func() {
		if !ended {
			ended, op.maybeApplied = true, true
			r.try()
		}
	}
	delay := w.latency()
	if w.chance(w.clientResets) {
		if w.chance(0.5) {
			delay = w.upTo(failureTimeout)
		}
		w.after(w.upTo(5*time.Millisecond), nil, broken)
	}
	w.after(2*failureTimeout, nil, broken)
	if w.writeIDAge > 0 { // no machine goes silent, so a process that ends resets its connections
		w.after(gossipInterval, nil, func() {
			if p.ended {
				broken()
			}
		})
	}
	r.id.Retry = op.maybeApplied
	w.attempt(op, p, wire.Extras{WriteID: r.id}, delay, func(written peer.Written, err error) {
		if ended {
			return
		}
		ended = true
		op.maybeApplied = op.maybeApplied || inDoubt(err)
		switch {
		case wire.CodeOf(err) != wire.CodeUnavailable, errors.Is(err, wire.ReasonStaleWriteID) && op.maybeApplied:
			w.end(op, written, err)
		case errors.Is(err, wire.ReasonStaleWriteID):
			r.rename(w.upTo(20 * time.Millisecond))
		default:
			w.after(w.upTo(50*time.Millisecond), nil, r.try)
		}
	})
}
