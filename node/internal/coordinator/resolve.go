package coordinator

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	// originWait bounds a wait for an origin. The origin's client ends a silent
	// one far sooner; this is for an object that has to come in one piece.
	originWait = 6 * time.Hour
	// retryRevalidation is how long an unconfirmed value is served while its
	// origin is down, before that is asked again.
	retryRevalidation = 10 * time.Second
)

// lookupThrough has the key's leader ask the origin if the lookup that gave e and
// err found the descriptor missing or due for revalidation.
func (c *Coordinator) lookupThrough(ctx context.Context, k store.Key, o store.LookupOptions, e store.Entry, err error) (store.Entry, error) {
	if err == nil && e.Fresh > time.Now().UnixMilli() {
		return e, nil
	}
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		return e, err
	}
	known, why := e.Descriptor, revalidating
	if known == nil {
		why = discovering
	}
	// A miss right after the origin was asked means a delete or an eviction.
	for range 8 {
		if err := c.ask(ctx, k, why, 0); err != nil {
			return store.Entry{}, err
		}
		if e, err = c.Cluster.Lookup(ctx, k, o); errors.Is(err, wire.CodeNotFound) {
			continue
		}
		if err == nil && (known == nil || known.Alias != e.Alias) {
			e.Tier = wire.TierOrigin
		}
		return e, err
	}
	return store.Entry{}, wire.Errorf(wire.CodeUnavailable, "unavailable: the key keeps being deleted or evicted before it can be read")
}

// ask has the key's leader consult the origin. version is as for OpRefill.
func (c *Coordinator) ask(ctx context.Context, k store.Key, why errand, version uint64) error {
	w := &peer.Write{Op: peer.OpRevalidate, Put: wire.Put{Key: bytes.Clone(k.Bytes())}}
	if why == refilling {
		w.Op = peer.OpRefill
	}
	if version != 0 {
		w.IfMatch = []uint64{version}
	}
	_, err := c.share(ctx, k.Pool(), flightName{why, string(w.Append(nil))}, func(ctx context.Context) ([]byte, error) {
		return nil, c.route(ctx, c.Store.Key(w.Key), w)
	})
	return err
}

// errRefilled makes a read that has sent nothing yet start over, even if it named
// a version: the value is now in its descriptor, and not in a chunk.
var errRefilled = wire.Errorf(wire.CodeConflict, "the value was fetched again while it was being read")

// refill has the object read in one piece, and returns the ID of the needed chunk.
func (c *Coordinator) refill(ctx context.Context, s *source, n store.Need) (id wire.ChunkID, err error) {
	if err := c.ask(ctx, s.key, refilling, s.version); err != nil {
		return id, err
	}
	e, err := c.lookup(ctx, s.key, store.LookupOptions{Range: wire.Range{Offset: uint64(n.Index) * wire.ChunkSize, Length: 1}}, 0)
	if err != nil {
		return id, err
	}
	switch id, _, ok := e.Chunk(n.Index); {
	case ok && id == n.ID && id != (wire.ChunkID{}): // content names it, whatever the version
		return id, nil
	case e.Version != s.version:
		return id, errReplaced
	case !ok:
		return id, errRefilled
	default:
		return id, nil
	}
}

// resolve is the leader's side of ask.
func (c *Coordinator) resolve(ctx context.Context, k store.Key, w *peer.Write, old *wire.Descriptor) (d replication.Decision) {
	refill := w.Op == peer.OpRefill
	if !c.HasOrigin(k.Pool()) {
		return replication.Decision{Err: errNoOrigin(k)}
	}
	if done, err := c.resolved(ctx, k, old, w); done || err != nil {
		return replication.Decision{Err: err}
	}
	var a answer
	failure := c.failures.recall(k.Bytes())
	if failure == nil && old != nil && old.Fresh != 0 && !refill {
		failure = c.settings(k.Pool()).Origin.StillSilent(ctx, nameAtOrigin(k))
	}
	if failure == nil {
		a, failure = c.consult(ctx, k, old, refill)
		// An object that was first seen as it was being written has no validator in
		// old. If it has one now, ranges will do where one piece does not fit.
		if errors.Is(failure, wire.CodeTooLarge) && old != nil && len(originsOf(old.Validator)) == 0 && a.ranged() {
			a.body, failure = nil, nil
		}
		c.failures.remember(k.Bytes(), failure)
	}
	// A huge object's descriptor takes megabytes of heap, several times over.
	if cost := descriptorCost(uint64(max(a.Size, 0))); failure == nil && cost > wire.BlockSize {
		share := c.Store.Budget().ToPeers
		if err := share.Take(ctx, cost); err != nil {
			return replication.Decision{Err: errLeft(ctx)}
		}
		d.Release = func() { share.Give(cost) }
	}
	// Fills have gone on meanwhile, and have added to the descriptor.
	e, err := c.Cluster.Lookup(ctx, k, store.LookupOptions{Whole: true})
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		d.Err = err
		return d
	}
	old = e.Descriptor
	switch {
	case failure == nil:
		d.Write, d.Descriptor = true, c.describe(k, a, old)
	case old != nil && errors.Is(failure, wire.CodeNotFound):
		d.Write, d.Err = true, failure
	case old != nil && down(failure) && old.Fresh != 0 && !refill:
		c.Logger.Warn("serving a value that its origin cannot confirm", "error", failure)
		old.Fresh = time.Now().Add(retryRevalidation).UnixMilli()
		d.Write, d.Descriptor = true, old
	default:
		d.Err = failure
	}
	return d
}

// resolved reports whether an earlier request has done what w asks for.
func (c *Coordinator) resolved(ctx context.Context, k store.Key, d *wire.Descriptor, w *peer.Write) (bool, error) {
	switch {
	case d == nil || d.Fresh == 0:
		return false, nil
	case w.Op == peer.OpRevalidate:
		return d.Fresh > time.Now().UnixMilli(), nil
	case !wholeOnly(d.Validator):
		return !w.Allows(d.Alias), nil
	}
	gone, err := c.firstGone(ctx, k.Pool(), d.IDs)
	return gone < 0, err
}

func down(err error) bool {
	return errors.Is(err, origin.ErrFailed) || errors.Is(err, origin.ErrTimeout)
}

func errNoOrigin(k store.Key) error {
	return wire.Errorf(wire.CodeUnsupported, "the pool %q has no origin on another node: all nodes need the same pools", k.Pool().Prefix())
}
