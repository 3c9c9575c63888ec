package coordinator

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file is the side of a reader whose chunk must come from the origin. The reader follows a
// download (see fill.go): it takes blocks as they arrive, on whichever node that is.

// maxFills bounds how often a chunk can be evicted before its reader has it.
const maxFills = 16

// maxFollowed is the most blocks that are taken from a download at once.
const maxFollowed = 16

// following is the download that a reader has last had blocks from.
type following struct {
	index int
	point uint64
}

// fromOrigin returns the first needed blocks as soon as they have arrived, wherever that is.
// For read-ahead it waits for the whole chunk.
func (s *source) fromOrigin(ctx context.Context, n store.Need) (f store.Fetched, err error) {
	// A chunk without an ID was not cached when the read began.
	wasCold := n.ID == wire.ChunkID{}
	for range maxFills {
		progress, from, err := s.follow(ctx, n, n.Ahead || s.warming)
		if err != nil {
			return f, err
		}
		if progress.State == peer.Arrived {
			f, err = s.fromDownload(ctx, n, progress, from)
			if err == nil {
				return f, nil
			}
			s.c.Logger.Debug("a download ended before its blocks were taken", "error", err)
			continue
		}
		n.ID = progress.ID
		f = store.Fetched{ID: n.ID, Tier: progress.Tier}
		here := s.pool.Chunk(n.ID).Covers(0, n.Size)
		if wasCold {
			f.Tier = wire.TierOrigin
		} else if here && f.Tier == wire.TierPeer {
			f.Tier = wire.TierMemory
		}
		if here {
			return f, nil
		}
		f.Stage, err = s.fromPeers(ctx, n)
		if !errors.Is(err, wire.CodeNotFound) {
			return f, err
		}
	}
	return f, wire.Errorf(wire.CodeUnavailable, "unavailable: the pool %q is too small for its readers: chunks are evicted as fast as they come", s.pool.Prefix())
}

// fromDownload takes blocks that have arrived at a member, or here if that is nil.
func (s *source) fromDownload(ctx context.Context, n store.Need, progress peer.Progress, from *replication.Peer) (_ store.Fetched, err error) {
	f := store.Fetched{ID: n.ID, Tier: wire.TierOrigin}
	if from != nil {
		ctx, cancel := s.c.stepContext(ctx)
		defer cancel()
		f.Stage, err = s.c.Cluster.FetchArrived(ctx, from, s.pool, n, progress)
		return f, err
	}
	d := s.c.downloads.find(progress.ID)
	if d == nil {
		return f, wire.CodeNotFound
	}
	f.Download = d.Download
	return f, nil
}

// follow has a chunk downloaded. It returns when the chunk is stored or, unless whole is set, when
// the first needed block has arrived. It also returns the member that has the download, or nil for
// this node.
func (s *source) follow(ctx context.Context, n store.Need, whole bool) (peer.Progress, *replication.Peer, error) {
	f := &peer.Follow{Ahead: whole, Small: s.small && !whole, First: n.First}
	if !whole {
		f.Count = min(n.Count, maxFollowed)
	}
	for try := range maxFills {
		f.Fill = peer.Fill{Key: s.key.Bytes(), Validator: *s.validator.Load(), Size: s.size, Index: uint32(n.Index), ID: n.ID}
		progress, from, err := s.followAnywhere(ctx, f)
		switch {
		case err != nil && !errors.Is(err, peer.ReasonNoRanges):
			return progress, nil, err
		case err != nil || progress.State == peer.Absent:
		case progress.State == peer.Stored && n.ID != (wire.ChunkID{}) && n.ID != progress.ID: // other bytes under the same validator
			return progress, nil, errReplaced
		default:
			return progress, from, nil
		}
		id, err := s.fromWholeObject(ctx, n, f.Validator)
		if err != nil || id != (wire.ChunkID{}) {
			if try == 0 {
				return peer.Progress{ID: id, Tier: wire.TierPeer}, nil, err
			}
			return peer.Progress{ID: id, Tier: wire.TierOrigin}, nil, err
		}
	}
	return peer.Progress{}, nil, wire.Errorf(wire.CodeUnavailable, "unavailable: the object keeps being evicted before it can be read")
}

// followAnywhere finds the node that downloads f's chunk, and waits for progress there. It asks the
// key's leader first, because the GET with which the leader learnt of the object may be bringing
// that chunk. Otherwise it asks the member that the key and the chunk's index hash to, so that a
// large object comes in through all members.
func (s *source) followAnywhere(ctx context.Context, f *peer.Follow) (progress peer.Progress, from *replication.Peer, err error) {
	index, leader := int(f.Index), s.key.Point()
	fetcher := wire.KeyPoint(binary.BigEndian.AppendUint32(bytes.Clone(f.Key), f.Index))
	point := leader
	last := s.following.Load()
	f.Resumed = last != nil && last.index == index
	if f.Resumed && !wholeOnly(f.Validator) {
		point = last.point
	}
	for {
		f.Passive = point == leader
		progress, from, err = s.c.Cluster.Follow(ctx, point, f, s.c.followHere)
		switch {
		case err != nil:
			return progress, nil, fromPeer(err)
		case progress.State == peer.Pending:
		case progress.State == peer.Absent && f.Passive && !wholeOnly(f.Validator):
			point = fetcher
		case progress.State == peer.Arrived:
			s.following.Store(&following{index, point})
			return progress, from, nil
		default:
			return progress, from, nil
		}
	}
}

// errRefilled makes a read that has sent nothing yet start over, even if it named
// a version: the value is now in its descriptor, and not in a chunk.
var errRefilled = wire.Errorf(wire.CodeConflict, "the value was fetched again while it was being read")

// fromWholeObject handles a chunk that the origin does not serve alone, and that is not arriving under
// the validator that was tried. It returns the chunk's ID if the chunk is stored. Otherwise it
// prepares another try: it switches to the descriptor's new validator, or has the leader fetch the
// object again.
func (s *source) fromWholeObject(ctx context.Context, n store.Need, tried []byte) (none wire.ChunkID, _ error) {
	c, span := s.c, chunkRange(n.Index)
	e, err := c.Cluster.Lookup(ctx, s.key, store.LookupOptions{Range: span})
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		return none, err
	}
	if err == nil && e.Fresh != 0 {
		id, _, ok := e.Chunk(n.Index)
		sameVersion := replication.PublicVersion(e.Descriptor) == s.version
		if sameVersion || id == n.ID { // an equal ID means equal bytes, whatever the version
			if stored, err := c.hasOwner(ctx, s.pool, id); stored || err != nil {
				return id, err
			}
		}
		switch {
		case !sameVersion:
			return none, errReplaced
		case !ok:
			return none, errRefilled
		case !bytes.Equal(e.Validator, tried):
			s.validator.Store(&e.Validator)
			return none, nil
		}
	}
	return none, c.askLeader(ctx, s.key, refilling, s.version, &span, nil)
}

// awaitFirstGap waits for the first block of r's range that no node has, unless reading
// begins with it anyway. So a read that needs the origin finds that it is down, or that
// the object has changed, before any byte is sent.
func (s *source) awaitFirstGap(ctx context.Context, r *store.Reader) error {
	d, span := r.Descriptor(), r.Remaining()
	first := int(span.Offset / wire.ChunkSize)
	if id, _, _ := d.Chunk(first); id == (wire.ChunkID{}) || span.Offset%wire.ChunkSize+span.Length <= wire.ChunkSize {
		return nil
	}
	missing := r.Missing()
	gone, err := s.c.firstMissing(ctx, s.pool, missing)
	if err != nil || gone < 0 {
		return err
	}
	for i := first; ; i++ {
		switch id, size, _ := d.Chunk(i); {
		case id != missing.At(gone):
		case i == first:
			return nil
		default:
			_, _, err := s.follow(ctx, store.Need{Index: i, ID: id, Size: size, Count: 1}, false)
			return err
		}
	}
}

// arriving is the source for a peer that takes blocks from one of this node's downloads.
type arriving struct{ *download }

func (arriving) Describe(context.Context, wire.Range) (*wire.Descriptor, error) {
	return nil, wire.CodeInternal // its one chunk is described
}

func (a arriving) Fetch(ctx context.Context, n store.Need) (store.Fetched, error) {
	progress, err := a.await(ctx, n.First, 1, followWait)
	switch {
	case err == nil && progress.State == peer.Arrived:
		return store.Fetched{ID: n.ID, Download: a.Download}, nil
	case err == nil && progress.State == peer.Stored:
		return store.Fetched{ID: progress.ID}, nil
	}
	// The peer's next Follow tells it why.
	return store.Fetched{}, wire.Errorf(wire.CodeNotFound, "not found: the download has ended")
}
