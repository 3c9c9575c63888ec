package cluster

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Lookup returns k's current descriptor from the first owner that has it, this
// node before the others. It is a miss only if every live owner says so.
func (c *Cluster) Lookup(ctx context.Context, k store.Key, o store.LookupOptions) (store.Entry, error) {
	// An owner that is slow to answer is passed over, and gets twice as long in the
	// next round. So a silent one holds up only the reads that no other can answer.
	for patience := c.opts.GossipInterval; ; patience = min(2*patience, c.opts.RequestTimeout) {
		v, err := c.Current(ctx)
		if err != nil {
			return store.Entry{}, err
		}
		var undecided error
		e, err := c.lookupHere(ctx, k, o)
		for _, m := range v.owners(k.Point(), false) {
			if err == nil {
				break
			}
			if !errors.Is(err, wire.CodeNotFound) {
				undecided = err
			}
			e, err = c.lookupAt(ctx, patience, m, k, o)
		}
		if err == nil || (undecided == nil && errors.Is(err, wire.CodeNotFound) && c.view.Load().placement == v.placement) {
			return e, err
		}
		if c.pause(ctx, v, retryDelay) != nil {
			return store.Entry{}, unavailable("no owner of the key answers", errors.Join(undecided, err))
		}
	}
}

var errCatchingUp = wire.Errorf(wire.CodeUnavailable, "the node is catching up")

func (c *Cluster) lookupHere(ctx context.Context, k store.Key, o store.LookupOptions) (store.Entry, error) {
	v := c.leased(time.Now())
	switch {
	case v != nil && !v.owns(k.Point()):
		return store.Entry{}, wire.CodeNotFound
	case v == nil || !v.caughtUp:
		return store.Entry{}, errCatchingUp
	}
	e, err := c.store.Lookup(ctx, k, o)
	if err == nil && !c.Trusts(v, k.Point(), e.Version) {
		return store.Entry{}, wire.CodeNotFound
	}
	return e, err
}

func (c *Cluster) lookupAt(ctx context.Context, patience time.Duration, m *member, k store.Key, o store.LookupOptions) (store.Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	request := peer.Lookup{Whole: o.Whole, Get: wire.Get{Key: k.Bytes(), Range: o.Range, NoPromote: o.NoPromote}}
	reply, err := c.call(ctx, m, peer.LaneLeaf, peer.TypeLookup, request.Append(nil))
	if err != nil {
		return store.Entry{}, err
	}
	found := new(peer.Found)
	if err := found.Parse(reply); err != nil {
		return store.Entry{}, err
	}
	return store.Entry{Descriptor: &found.Descriptor, Tier: wire.TierPeer, Dirty: found.Dirty}, nil
}

func (c *Cluster) handleLookup(ctx context.Context, payload []byte) ([]byte, error) {
	var l peer.Lookup
	if err := l.Parse(payload); err != nil {
		return nil, err
	}
	return c.answerLookup(ctx, nil, &l, false)
}

// TryLookup answers a peer's Lookup without waiting, by adding the reply to dst if
// the key is found. If ok is false, Handle must answer.
func (c *Cluster) TryLookup(dst, payload []byte) (_ []byte, found, ok bool) {
	var l peer.Lookup
	if l.Parse(payload) != nil || l.Whole {
		return dst, false, false
	}
	out, err := c.answerLookup(c.ctx, dst, &l, true)
	return out, err == nil, err == nil || errors.Is(err, wire.CodeNotFound)
}

func (c *Cluster) answerLookup(ctx context.Context, dst []byte, l *peer.Lookup, noWait bool) ([]byte, error) {
	e, err := c.lookupHere(ctx, c.store.Key(l.Key), store.LookupOptions{Range: l.Range, Whole: l.Whole, NoPromote: l.NoPromote, NoWait: noWait})
	if err != nil {
		return dst, err
	}
	found := peer.Found{Dirty: e.Dirty, Descriptor: *e.Descriptor}
	return found.Append(dst), nil
}

// Learn tells the owners of a value from an origin the ID of one of its chunks.
// That needs no leader: the ID follows from the validator, and the version stays.
// An owner that misses it only causes one more fetch.
func (c *Cluster) Learn(ctx context.Context, f *peer.Fill) error {
	payload := f.Append(nil)
	each(c.view.Load().owners(wire.KeyPoint(f.Key), false), func(_ int, m *member) error {
		_, err := c.call(ctx, m, peer.LaneLeaf, peer.TypeLearn, payload)
		return err
	})
	return c.handleLearn(ctx, payload)
}

func (c *Cluster) handleLearn(ctx context.Context, payload []byte) error {
	var f peer.Fill
	if err := f.Parse(payload); err != nil {
		return err
	}
	k := c.store.Key(f.Key)
	if err := c.applying.Lock(ctx, k.Point()); err != nil {
		return unavailable("waiting for earlier writes to the key", err)
	}
	defer c.applying.Unlock(k.Point())
	w := c.store.Watch(k)
	defer w.Close()
	e, err := c.store.Lookup(ctx, k, store.LookupOptions{Whole: true, NoPromote: true})
	if errors.Is(err, wire.CodeNotFound) {
		return nil
	}
	if err != nil || e.Chunked != f.Size || !bytes.Equal(e.Validator, f.Validator) || e.IDs.At(int(f.Index)) == f.ID {
		return err
	}
	copy(e.IDs[f.Index*wire.IDSize:], f.ID[:])
	_, err = c.store.Apply(ctx, k, store.Change{Descriptor: e.Descriptor, Version: e.Version, Mode: repairMode(k.Pool()), Unless: w, KeepChunks: true})
	return err
}

// Delegate has a request that is safe to repeat answered by the member at point,
// through here if that is this node. So all nodes agree on who does each piece
// of some work that any could do.
func (c *Cluster) Delegate(ctx context.Context, point uint64, t wire.Type, payload []byte, here func(context.Context, []byte) ([]byte, error)) ([]byte, error) {
	for giveUp := time.Now().Add(c.opts.RequestTimeout); ; {
		v, err := c.Current(ctx)
		if err != nil {
			return nil, err
		}
		m := v.peers[v.leader(point)]
		if m == nil {
			return here(ctx, payload)
		}
		reply, err := c.call(ctx, m, peer.LaneFill, t, payload)
		if err == nil || (peer.Answered(err) && !errors.Is(err, wire.CodeUnavailable)) {
			return reply, err
		}
		if c.pause(ctx, v, retryDelay) != nil || (time.Now().After(giveUp) && c.view.Load().digest == v.digest) {
			return nil, unavailable("asking a peer", err)
		}
	}
}
