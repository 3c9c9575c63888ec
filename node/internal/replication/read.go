package replication

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the read of a descriptor. The fast path, readHere, takes no shard lock and
// allocates nothing. A read parks only if it needs the disk or another node.
//
// A node serves its own copy only if its lease holds, it owns the key, it has caught up,
// and neither a hint nor a fence covers the copy. Otherwise it asks the owners, which make
// the same checks.

// Read asks for a key's current descriptor. The first owner that has the key answers, and
// this node is tried first. An owner may simply have evicted the key, so the read is a miss
// only if every live owner lacks it.
type Read struct {
	Key     *store.Key
	Options store.LookupOptions
	// Probe, if set, looks in this node's memory in place of the store's lookup.
	Probe Probe

	local     bool // ask no other node
	agreed    bool // the other owners answer only if their digest is this node's
	protocol0 bool // the reader is a node of protocol 0
}

// Probe reads a value straight to where its caller wants it, which spares a copy of
// the descriptor.
type Probe interface {
	// Peek is like store.Store.Peek. If ok is false, memory alone cannot answer. Otherwise
	// version is that of the value, or 0 for a miss.
	Peek(k *store.Key, now time.Time) (version uint64, ok bool)
	// Discard undoes the last Peek, whose hit has turned out to be one that may not be
	// served.
	Discard()
}

// read is a Read that has parked. It goes through the owners in rounds, until one
// round has a hit or is all misses.
type read struct {
	parking
	Read
	key      store.Key
	keyBytes []byte

	view          *View // of this round
	began         time.Time
	owners        []*Peer
	asked         int   // how many of owners have been asked
	pending       int   // answers that have yet to come
	onDisk        bool  // the round is waiting for the store
	betweenRounds bool  // the round has ended without an answer, and the next is due soon
	ownerErr      error // why an owner could not answer in this round
	found         peer.Found
}

// Read fills in result and returns true, or parks and returns false. A miss is
// wire.CodeNotFound. If caller is nil, the read fails with ErrMustWait instead of parking.
func (m *Machine) Read(r *Read, now time.Time, caller Caller, result *Result) bool {
	v, leased := m.leasedView(now)
	if m.readHere(v, leased, r, now, result) {
		return true
	}
	if caller == nil {
		result.Err = ErrMustWait
		return true
	}
	s := m.shardOf(r.Key.Point())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.parkRead(r, v, result.Err, now, caller)
	return false
}

// read is Read for a caller that has the shard's lock.
func (s *shard) read(r *Read, now time.Time, caller Caller, result *Result) bool {
	if s.m.readHere(s.view, s.leased(now), r, now, result) {
		return true
	}
	s.parkRead(r, s.view, result.Err, now, caller)
	return false
}

// readHere looks in this node's memory, and reports whether result is final. If it is not,
// result.Err says why: the key is on the disk, or the other owners have to be asked.
func (m *Machine) readHere(v *View, leased bool, r *Read, now time.Time, result *Result) bool {
	result.Entry, result.Err = store.Entry{}, nil
	point := r.Key.Point()
	switch {
	case v.phase.Ended():
		result.Err = ErrStopped
		return true
	case !leased:
		result.Err = errCatchingUp
	case !v.solo && !v.Owns(point):
		result.Err = errNotFound
	case v.phase == CatchingUp:
		result.Err = errCatchingUp
	default:
		before := snapshot{v, v.latest.of(point)} // must precede the lookup
		if r.Probe == nil || !m.probe(before, r, now, result) {
			result.Entry, result.Err = m.store.TryLookup(*r.Key, r.Options)
			m.withholdIfStale(before, point, result)
			r.downgrade(result)
		}
	}
	if result.Err == nil {
		return true
	}
	if r.local {
		return !errors.Is(result.Err, ErrMustWait)
	}
	return v.Alone() && errors.Is(result.Err, wire.CodeNotFound)
}

// downgrade removes from the result what a reader of protocol 0 could not parse.
func (r *Read) downgrade(result *Result) {
	if r.protocol0 {
		result.Entry.Descriptor = peer.WithoutMetadata(result.Entry.Descriptor)
	}
}

// probe reads through r.Probe, and reports whether that has given a hit or a miss.
func (m *Machine) probe(before snapshot, r *Read, now time.Time, result *Result) bool {
	version, ok := r.Probe.Peek(r.Key, now)
	switch {
	case !ok:
	case version == 0:
		result.Err = errNotFound
	case !m.mayServe(before, r.Key.Point(), version):
		r.Probe.Discard()
		result.Err = errNotFound
	}
	return ok
}

// snapshot is what a node knew of a key before it looked the key up, and what it judges the
// descriptor by. Judging by later knowledge would cause needless misses: if a write
// replaced version 1 by version 2 during the lookup, version 1 would count as outdated,
// though the key was present throughout and either version is a correct answer.
type snapshot struct {
	view   *View
	newest uint64
}

// withholdIfStale turns a hit that may be outdated into a miss.
func (m *Machine) withholdIfStale(before snapshot, point uint64, result *Result) {
	if result.Err == nil && !m.mayServe(before, point, result.Entry.Version) {
		result.Entry, result.Err = store.Entry{}, errNotFound
	}
}

// mayServe reports whether a version that was found in the store is current, and counts it
// as withheld if a hint or a fence is why it is not.
func (m *Machine) mayServe(before snapshot, point, version uint64) bool {
	if before.view.solo {
		return true
	}
	state, cause := before.view.freshnessGiven(before.newest, point, version)
	if state > unowned {
		m.Withheld[cause].Add(1)
	}
	return state == current
}

// Serves reports whether this node would serve the given version of the key at point.
func (m *Machine) Serves(point, version uint64, now time.Time) bool {
	v, leased := m.leasedView(now)
	state, _ := v.freshness(point, version)
	return leased && v.phase.serving() && state == current
}

// parkRead parks a read for which readHere, under v, gave err.
func (s *shard) parkRead(request *Read, v *View, err error, now time.Time, caller Caller) {
	var r *read
	if n := len(s.spareReads); n > 0 {
		r, s.spareReads = s.spareReads[n-1], s.spareReads[:n-1]
	} else {
		r = &read{parking: parking{s: s}}
	}
	r.keyBytes = append(r.keyBytes[:0], request.Key.Bytes()...)
	r.key = s.m.store.Key(r.keyBytes)
	r.Read, r.caller, r.done = *request, caller, false
	r.Key, r.Probe, r.Options.Into = &r.key, nil, nil
	s.addParked(r, now.Add(s.m.cfg.RequestTimeout))
	r.beginRound(v, err, now)
}

func (r *read) nextRound(now time.Time) {
	r.generation++
	if r.s.m.readHere(r.s.view, r.s.leased(now), &r.Read, now, &r.result) {
		r.finish()
		return
	}
	r.beginRound(r.s.view, r.result.Err, now)
}

// beginRound starts a round after readHere gave err: it reads the disk if that is needed,
// and then asks the other owners.
func (r *read) beginRound(v *View, err error, now time.Time) {
	r.view, r.betweenRounds, r.ownerErr, r.wakeAt = v, false, nil, r.deadline
	r.owners, r.asked, r.pending = r.owners[:0], 0, 0
	r.onDisk = errors.Is(err, ErrMustWait)
	if !r.onDisk {
		r.askOwners(err, now)
		return
	}
	before := snapshot{v, v.latest.of(r.key.Point())}
	r.s.m.store.Lookup(r.key, r.Options, func(e store.Entry, err error) {
		r.s.resume(func(now time.Time) {
			r.onDisk, r.result.Entry, r.result.Err = false, e, err
			r.s.m.withholdIfStale(before, r.key.Point(), &r.result)
			r.downgrade(&r.result)
			if r.result.Err == nil || r.local {
				r.finish()
			} else {
				r.askOwners(r.result.Err, now)
			}
		})
	})
}

// askOwners orders the other owners and asks the first. err is this node's own answer.
func (r *read) askOwners(err error, now time.Time) {
	r.recordError(err)
	r.owners = r.view.Owners(r.owners, r.key.Point(), false)
	fast := r.owners[:r.s.m.PreferFast(r.owners, now)]
	// Any of the fast owners will do. One whose link already has frames waiting is
	// cheapest, because the request shares their system call. A joining owner may not have
	// the key yet.
	if i := slices.IndexFunc(fast, func(p *Peer) bool { return p.link.batching.Load() }); i > 0 && fast[i].State != wire.StateJoining {
		fast[0], fast[i] = fast[i], fast[0]
	}
	r.askNext(now)
}

// recordError keeps an owner's answer if it is no plain miss. The round then cannot end as
// a miss.
func (r *read) recordError(err error) {
	if !errors.Is(err, wire.CodeNotFound) {
		r.ownerErr = err
	}
}

// askNext asks one more owner, or ends the round if all have answered.
func (r *read) askNext(now time.Time) {
	r.wakeAt = r.deadline
	for r.asked < len(r.owners) {
		p := r.owners[r.asked]
		r.asked++
		l := peer.Lookup{Whole: r.Options.Whole, Get: wire.Get{Key: r.keyBytes, Range: r.Options.Range, NoPromote: r.Options.NoPromote}}
		if r.agreed {
			l.Digest = r.view.digest
			l = l.For(p.Traits)
		}
		if !p.link.request(peer.TypeLookup, r, r.generation, now, l.Append) {
			r.recordError(errNotSent)
			continue
		}
		r.pending++
		r.began = now
		if r.asked < len(r.owners) {
			r.wakeBy(now.Add(r.s.m.HedgeDelay(r.owners[r.asked], now)))
		}
		return
	}
	switch {
	case r.pending > 0:
	case r.view.placement != r.s.view.placement: // the key may have moved between the answers
		r.nextRound(now)
	case r.ownerErr == nil:
		r.result = Result{Err: errNotFound}
		r.finish()
	default:
		r.betweenRounds = true
		r.wakeBy(now.Add(retryDelay))
	}
}

func (r *read) reply(generation uint32, from *link, payload []byte, err error, now time.Time) {
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	if generation != r.generation {
		return
	}
	if err == nil {
		err = r.found.Parse(payload)
	}
	if err == nil {
		r.result.Err, r.result.Entry = nil, store.Entry{Descriptor: &r.found.Descriptor, Tier: wire.TierPeer, Dirty: r.found.Dirty}
		r.finish()
		return
	}
	if errors.Is(err, peer.CodeViewsDiffer) {
		r.s.m.resync(from)
	}
	r.recordError(err)
	r.pending--
	r.askNext(now)
}

func (r *read) viewChanged(now time.Time) {
	if r.betweenRounds {
		r.nextRound(now)
	}
}

// wake ends the read at its deadline, starts the next round, or hedges: it asks one more
// owner while the last is still silent.
func (r *read) wake(now time.Time) {
	m := r.s.m
	switch waited := now.Sub(r.began); {
	case r.onDisk:
		r.wakeAt = now.Add(time.Hour) // the store has a deadline of its own
	case !now.Before(r.deadline):
		r.result = Result{Err: Unavailable("no owner of the key answers", errors.Join(errTimeout, r.ownerErr))}
		r.finish()
	case r.betweenRounds:
		r.nextRound(now)
	default:
		m.ObserveLatency(r.owners[r.asked-1], waited, now)
		if m.MayHedge(waited) {
			r.askNext(now)
		} else {
			r.wakeBy(now.Add(minHedgeDelay))
		}
	}
}

func (r *read) abandon(err error, _ time.Time) {
	if !r.onDisk {
		r.result = Result{Err: err}
		r.finish()
	}
}

func (r *read) finish() {
	r.end()
	if s := r.s; len(s.spareReads) < maxSpare && cap(r.keyBytes) <= maxKept {
		clear(r.owners)
		r.view, r.ownerErr, r.found, r.result = nil, nil, peer.Found{}, Result{}
		s.spareReads = append(s.spareReads, r)
	}
}

// CloneEntry returns a copy of a result's entry that stays valid after Waiter.Done has
// returned.
func CloneEntry(e store.Entry) store.Entry {
	if e.Tier == wire.TierPeer { // the store's own are copies already
		d := *e.Descriptor
		d.CloneHead()
		d.IDs, d.Tail = bytes.Clone(d.IDs), bytes.Clone(d.Tail)
		e.Descriptor = &d
	}
	return e
}
