package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// errStaleIncarnation starts with words that clients look for: it promises that
// nothing was done.
var errStaleIncarnation = wire.Errorf(wire.CodeUnavailable, "stale incarnation: this node was paused or restarted since the write was sent, so send it again")

// Admit refuses a write that may have lain in a socket through a stall. Its sender
// may have given up and written again elsewhere, so it must not be stamped as
// new. named is the incarnation that the sender expects, or 0.
func (c *Cluster) Admit(named uint64) (Admission, error) {
	a := Admission{given: true, backlogEnd: c.backlogEnd.Load(), named: named}
	now := time.Now()
	v := c.leased(now)
	if v == nil && !c.view.Load().self.State.Live() {
		return a, errRetired
	}
	if v == nil || (named != 0 && named != v.self.Incarnation) || (named == 0 && c.since(now) < a.backlogEnd) {
		return a, errStaleIncarnation
	}
	return a, nil
}

// Admission lets a client's write go on until this node stalls. The zero one is
// for the node's own writes, which nobody retries.
type Admission struct {
	given      bool
	backlogEnd int64
	named      uint64
}

func (c *Cluster) lapsed(a Admission, v *View) bool {
	return a.given && (a.backlogEnd != c.backlogEnd.Load() || (a.named != 0 && a.named != v.self.Incarnation))
}

// Decide carries out a write at its key's leader.
type Decide func(ctx context.Context, l *Lead, w *peer.Write) (peer.Written, error)

// Route has a write carried out by its key's leader: by decide here, or by the
// same function there. A write that is not safe to repeat is sent at most once.
func (c *Cluster) Route(ctx context.Context, k store.Key, w *peer.Write, a Admission, decide Decide) (written peer.Written, err error) {
	repeatable := w.Op >= peer.OpRevalidate || (!w.Extend && !w.Conditional())
	for {
		v, err := c.Current(ctx)
		if err != nil {
			return written, err
		}
		if c.lapsed(a, v) {
			return written, wire.Errorf(wire.CodeUnavailable, "this node was stalled during the write, which may or may not have been made")
		}
		if leader := v.peers[v.leader(k.Point())]; leader == nil {
			written, err = c.lead(ctx, v, k, w, decide)
			if errors.Is(err, errDeposed) && repeatable {
				err = errRetry
			}
		} else if written, err = c.forward(ctx, v, leader, w); err != nil && !peer.Answered(err) {
			if !repeatable && !errors.Is(err, transport.ErrNotSent) {
				return written, unavailable("the write may or may not have been made", err)
			}
			err = errRetry
		} else if repeatable && deposed(err) {
			err = errRetry
		}
		if !errors.Is(err, peer.CodeViewsDiffer) {
			return written, err
		}
		if err := c.pause(ctx, v, retryDelay); err != nil {
			return written, err
		}
	}
}

func (c *Cluster) forward(ctx context.Context, v *View, leader *member, w *peer.Write) (written peer.Written, err error) {
	c.Forwarded.Add(1)
	lane := peer.LaneForward
	if w.Op >= peer.OpRevalidate {
		lane = peer.LaneResolve
	}
	reply, err := c.agreed(ctx, v, leader, lane, peer.TypeForward, w.Append(nil))
	if err == nil {
		err = written.Parse(reply)
	}
	return written, err
}

// HandleForward carries out a write that another node has routed here. It is
// never passed on.
func (c *Cluster) HandleForward(ctx context.Context, payload []byte, decide Decide, timeout func(*peer.Write) time.Duration) ([]byte, error) {
	v, rest, err := c.agree(payload)
	if err != nil {
		return nil, err
	}
	var w peer.Write
	if err := w.Parse(rest); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout(&w))
	defer cancel()
	written, err := c.lead(ctx, v, c.store.Key(w.Key), &w, decide)
	return written.Append(nil), err
}

// Lead is the right to write one key.
type Lead struct {
	c           *Cluster
	key         store.Key
	incarnation uint64
	watch       *store.Watch
	decided     bool // the write depends on what Current returned
}

// Key returns the key that is led.
func (l *Lead) Key() store.Key { return l.key }

func (c *Cluster) lead(ctx context.Context, routed *View, k store.Key, w *peer.Write, decide Decide) (peer.Written, error) {
	if err := c.leading.Lock(ctx, k.Point()); err != nil {
		return peer.Written{}, unavailable("waiting for earlier writes to the key", err)
	}
	defer c.leading.Unlock(k.Point())
	leads := func(v *View) bool {
		return v.leader(k.Point()) == c.id && v.self.Incarnation == routed.self.Incarnation
	}
	v, err := c.await(ctx, func(v *View) bool { return v.caughtUp || !leads(v) })
	if errors.Is(err, errRetired) || (err == nil && !leads(v)) {
		err = errRetry
	}
	if err != nil {
		return peer.Written{}, err
	}
	l := &Lead{c: c, key: k, incarnation: v.self.Incarnation, watch: c.store.Watch(k)}
	defer func() { l.watch.Close() }() // Current may replace it
	return decide(ctx, l, w)
}

// Current returns the key's whole descriptor, from whichever owner has it, or nil.
// A Write fails if the key has been written since the last call.
func (l *Lead) Current(ctx context.Context) (*wire.Descriptor, error) {
	if earlier := l.watch; l.decided {
		l.watch = l.c.store.Watch(l.key)
		earlier.Close()
	}
	l.decided = true
	e, err := l.c.Lookup(ctx, l.key, store.LookupOptions{Whole: true})
	if errors.Is(err, wire.CodeNotFound) {
		return nil, nil
	}
	return e.Descriptor, err
}

// errDeposed ends a write that some owners may have applied.
var errDeposed = &wire.Error{Code: wire.CodeUnavailable, Message: "the key's leader changed during the write, which may or may not have been made"}

func deposed(err error) bool {
	e, ok := errors.AsType[*wire.Error](err)
	return ok && *e == *errDeposed
}

// Write gives the key a new descriptor, or none if d is nil, and returns when
// every live owner has it. d gets a new version unless it has one.
func (l *Lead) Write(ctx context.Context, d *wire.Descriptor, mode wire.WriteMode) (changed store.Changed, err error) {
	c := l.c
	defer c.writes.exit(c.writes.enter())
	r := &peer.Replicate{Mode: l.key.Pool().Mode(mode), Key: l.key.Bytes(), Descriptor: d}
	if d != nil {
		r.Version = d.Version
	}
	// It would fail, but only after it had voided the earlier value.
	if err := c.store.Health(); err != nil && d != nil && r.Mode == wire.WriteThrough {
		return changed, unavailable("writing to the disk", err)
	}
	stamped := r.Version == 0
	// When the view changes, the whole write is made again, so that all who take
	// part agree on who else did and who is owed a note. Only the leader may do
	// that: another node could bring the version back after a later delete.
	for applied := false; ; {
		v := c.leased(time.Now())
		if v == nil || v.self.Incarnation != l.incarnation || v.leader(l.key.Point()) != c.id {
			if applied {
				return changed, errDeposed
			}
			return changed, errRetry
		}
		// An owner may hold a higher version that a deposed leader never got
		// acknowledged. It must not outlive this one.
		if stamped && (r.Version == 0 || r.Version < changed.Version) {
			c.store.Observe(changed.Version)
			r.Version = c.store.NextVersion(l.key)
		}
		unless := l.watch
		if applied || !l.decided {
			unless = nil
		}
		local, err := c.apply(ctx, v, l.key, r, unless)
		if errors.Is(err, wire.CodeConflict) {
			return changed, errRetry
		}
		if err == nil && !applied && !v.Alone() {
			var release func()
			ctx, release = c.linger(ctx)
			defer release()
		}
		if err == nil {
			applied = true
			changed.Version, changed.Existed = local.Version, changed.Existed || local.Existed
			changed.Unused = append(changed.Unused, local.Unused...)
			err = c.replicate(ctx, v, l.key, r, &changed)
		}
		if err == nil && stamped && r.Version < changed.Version {
			err = errRetry
		}
		if !errors.Is(err, peer.CodeViewsDiffer) {
			return changed, err
		}
		if err := c.pause(ctx, v, retryDelay); err != nil {
			return changed, err
		}
	}
}

// linger returns a context that outlasts ctx by the time in which a silent owner
// fails. If a write ended when its client hung up, the owners would be left with
// different versions, and it could reach one of them after the key's next write.
func (c *Cluster) linger(ctx context.Context) (_ context.Context, release func()) {
	longer, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-time.After(c.opts.FailureTimeout + c.opts.GossipInterval):
			cancel(context.Cause(ctx))
		case <-longer.Done():
		}
	})
	return longer, func() { stop(); cancel(nil) }
}

// replicate sends a write to the other owners. One that is silent is waited for
// until it has failed, which closes its link.
func (c *Cluster) replicate(ctx context.Context, v *View, k store.Key, r *peer.Replicate, changed *store.Changed) (err error) {
	owners := v.owners(k.Point(), true)
	if len(owners) == 0 {
		return nil
	}
	payload, held := r.Append(nil), make([]peer.Written, len(owners))
	errs := each(owners, func(i int, m *member) error {
		reply, err := c.agreed(ctx, v, m, peer.LaneLeaf, peer.TypeReplicate, payload)
		if err == nil {
			err = held[i].Parse(reply)
		}
		return err
	})
	for i, failure := range errs {
		changed.Version, changed.Existed = max(changed.Version, held[i].Version), changed.Existed || held[i].Existed
		switch {
		case failure == nil:
		case peer.Answered(failure) && !errors.Is(failure, peer.CodeViewsDiffer):
			return unavailable("the owner at "+owners[i].Address+" could not take the write", failure)
		default:
			err = errRetry
		}
	}
	return err
}
