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

// lookupThrough completes a lookup in a pool with an origin. e and err are what the cache has
// answered. If the descriptor is missing or due for revalidation, it has the key's leader ask the
// origin, and looks again. read is the range whose bytes are wanted, or nil. served is as for
// askLeader.
func (c *Coordinator) lookupThrough(ctx context.Context, k store.Key, o store.LookupOptions, read *wire.Range, e store.Entry, err error, served func() bool) (store.Entry, error) {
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
		if err := c.askLeader(ctx, k, why, 0, read, served); err != nil {
			return store.Entry{}, err
		}
		e, err = c.Cluster.Lookup(ctx, k, o)
		if errors.Is(err, wire.CodeNotFound) {
			continue
		}
		if err == nil && (known == nil || known.Alias != e.Alias) {
			e.Tier = wire.TierOrigin
		}
		return e, err
	}
	return store.Entry{}, wire.Errorf(wire.CodeUnavailable, "unavailable: the key keeps being deleted or evicted before it can be read")
}

// askLeader has the key's leader ask the origin. While the leader answers that the object is still
// arriving, it asks again, unless served (which may be nil) reports that the caller can stream the
// object instead; it then returns peer.ErrArriving. version is as for peer.OpRefill, and read as in
// peer.Write.
func (c *Coordinator) askLeader(ctx context.Context, k store.Key, why flightKind, version uint64, read *wire.Range, served func() bool) error {
	for began := time.Now(); ; {
		err := c.askLeaderOnce(ctx, k, why, version, read)
		if !errors.Is(err, peer.ReasonArriving) || (served != nil && served()) {
			return err
		}
		if err := waitToPoll(ctx, time.Since(began)); err != nil {
			return err
		}
	}
}

func (c *Coordinator) askLeaderOnce(ctx context.Context, k store.Key, why flightKind, version uint64, read *wire.Range) error {
	w := &peer.Write{Op: peer.OpRevalidate, Put: wire.Put{Key: bytes.Clone(k.Bytes())}}
	if why == refilling {
		w.Op = peer.OpRefill
	}
	if version != 0 {
		w.IfMatch = []uint64{version}
	}
	// The flight's name leaves out the range, so readers of different ranges share it. The first
	// reader's range is downloaded first, and the others ask for their chunks afterwards.
	name := flightName{why, string(w.Append(nil))}
	if read != nil {
		w.Read = new(*read)
	}
	asked := time.Now()
	return c.singleFlight(ctx, k.Pool(), name, func(ctx context.Context) error {
		w.Waited = time.Since(asked)
		return c.writeOwn(ctx, c.Store.Key(w.Key), w)
	})
}

// resolve is the leader's side of askLeader. It runs as part of a write, so no other write to k
// runs meanwhile. It decides between storing the origin's answer, deleting an object that the
// origin no longer has, and serving the old one while the origin is down.
func (c *Coordinator) resolve(ctx context.Context, k store.Key, w *peer.Write, old *wire.Descriptor) (d replication.Decision) {
	refill := w.Op == peer.OpRefill
	if !c.HasOrigin(k.Pool()) {
		return replication.Decision{Err: errNoOrigin(k)}
	}
	if w.Op == peer.OpExpire || w.Op == peer.OpRenew {
		return c.refresh(k, w, old)
	}
	if old != nil && old.Fresh == 0 { // it was put before the pool had an origin
		old = nil
	}
	if done, err := c.alreadyResolved(ctx, k, old, w); done || err != nil {
		return replication.Decision{Err: err}
	}
	a, failure := c.answerFor(ctx, k, old, w)
	if errors.Is(failure, peer.ReasonArriving) {
		return replication.Decision{Err: failure}
	}
	defer func() {
		if a.open != nil {
			a.open.Close()
		}
	}()
	// A huge object's descriptor takes megabytes of heap, several times over.
	share, taken := c.Store.Budget().ToPeers, int64(0)
	if cost := descriptorCost(uint64(max(a.Size, 0))); failure == nil && cost > wire.BlockSize {
		if err := share.Take(ctx, cost); err != nil {
			return replication.Decision{Err: errWaitEnded(ctx)}
		}
		taken = cost
	}
	written := make(chan struct{})
	d.Release = func() {
		if taken > 0 {
			share.Give(taken)
		}
		close(written)
	}
	// Look the key up again, because downloads may have added chunk IDs while the origin was asked.
	e, err := c.Cluster.Lookup(ctx, k, store.LookupOptions{Whole: true})
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		d.Err = err
		return d
	}
	old = e.Descriptor
	switch {
	case failure == nil:
		d.Write, d.Descriptor = true, c.describe(k, a, old)
		if a.open != nil {
			c.continueAsDownload(k, a, d.Descriptor, written)
			a.open = nil
		}
	case old != nil && errors.Is(failure, wire.CodeNotFound):
		d.Write, d.Err = true, failure
	case old != nil && originIsDown(failure) && old.Fresh != 0 && !refill:
		c.unconfirmedLog.Do(func() { c.Logger.Warn("serving a value that its origin cannot confirm", "error", failure) })
		old.Fresh = time.Now().Add(retryRevalidation).UnixMilli()
		d.Write, d.Descriptor = true, old
	default:
		d.Err = failure
	}
	return d
}

// answerFor consults the origin, unless that has only just failed.
func (c *Coordinator) answerFor(ctx context.Context, k store.Key, old *wire.Descriptor, w *peer.Write) (a originAnswer, err error) {
	attempt := c.failures.begin(k.Bytes(), c.Cluster.View())
	err = attempt.remembered()
	if err == nil && old != nil && w.Op != peer.OpRefill {
		err = c.originOf(k).StillDown(ctx, nameAtOrigin(k))
	}
	if err != nil {
		return a, err
	}
	a, err = c.askOrigin(ctx, k, old, w)
	// An object that was first seen as it was being written has no validator in
	// old. If it has one now, ranges will do where one piece does not fit.
	if errors.Is(err, wire.CodeTooLarge) && old != nil && len(originValidator(old.Validator)) == 0 && a.Ranged() {
		a.body, err = nil, nil
	}
	if err == nil && a.Size > wire.MaxValue {
		err = wire.Errorf(wire.CodeTooLarge, "the object at %v has %d bytes, over the limit of 1 TiB", c.originOf(k), a.Size)
	}
	attempt.remember(err)
	return a, err
}

// alreadyResolved reports whether an earlier request has done what w asks for.
func (c *Coordinator) alreadyResolved(ctx context.Context, k store.Key, d *wire.Descriptor, w *peer.Write) (bool, error) {
	if d == nil || c.wholeReadOf(k.Bytes()).hasResult() {
		return false, nil
	}
	index := 0
	if w.Read != nil {
		index = int(min(w.Read.Offset, d.Size) / wire.ChunkSize)
	}
	sequential, coming := c.downloads.sequentialOf(k, d, index)
	switch {
	case w.Op == peer.OpRevalidate: // an object that is still arriving is the origin's latest word
		return sequential != nil || d.Fresh > time.Now().UnixMilli(), nil
	case !wholeOnly(d.Validator):
		return !w.Allows(d.Alias), nil
	case coming && w.Read != nil:
		return true, nil
	}
	done, err := c.isAllStored(ctx, k, w.Read)
	if done || err != nil || sequential == nil {
		return done, err
	}
	if err := c.awaitWithKeyLocked(ctx, sequential, 0); err != nil {
		return false, err
	}
	return c.isAllStored(ctx, k, w.Read)
}

// isAllStored reports whether k has a value with the chunk that read starts in, or with all
// of its chunks if read is nil.
func (c *Coordinator) isAllStored(ctx context.Context, k store.Key, read *wire.Range) (bool, error) {
	e, err := c.Cluster.Lookup(ctx, k, store.LookupOptions{Whole: true})
	if errors.Is(err, wire.CodeNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	ids := e.IDs
	if read != nil && read.Offset < e.Chunked {
		ids = ids[read.Offset/wire.ChunkSize*wire.IDSize:][:wire.IDSize]
	}
	gone, err := c.firstMissing(ctx, k.Pool(), ids)
	return gone < 0, err
}

func originIsDown(err error) bool {
	return errors.Is(err, origin.ErrFailed) || errors.Is(err, origin.ErrTimeout)
}

func errNoOrigin(k store.Key) error {
	return wire.Errorf(wire.CodeUnsupported, "the pool %q has no origin on another node: all nodes need the same pools", k.Pool().Prefix())
}
