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

// Read asks for a key's current descriptor. It comes from the first owner that has
// it, this node before the others, and is a miss only if every live owner says so.
type Read struct {
	Key     *store.Key
	Options store.LookupOptions
	// Probe, if set, looks in this node's memory in place of the store's lookup.
	Probe Probe

	local  bool // ask no other node
	agreed bool // the others answer only under this node's view
	old    bool // it is for a node of protocol 0
}

// Probe reads a value straight to where its caller wants it, which spares a copy of
// the descriptor.
type Probe interface {
	// Peek is like store.Store.Peek: version is 0 for a miss, and nothing is known
	// unless ok is true.
	Peek(k *store.Key, now time.Time) (version uint64, ok bool)
	// Discard takes back a hit that may not be served.
	Discard()
}

// read is a Read that has parked. It goes through the owners in rounds, until one
// round has a hit or is all misses.
type read struct {
	parking
	Read
	key      store.Key
	keyBytes []byte

	view    *View // of this round
	began   time.Time
	owners  []*Peer
	asked   int
	due     int
	onDisk  bool  // the round is waiting for the store
	resting bool  // the round has ended
	trouble error // why an owner could not say
	found   peer.Found
}

// Read returns the result, or false once the read has parked. A miss is wire.CodeNotFound.
// Without a caller it fails with ErrMustWait instead of parking.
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

// readHere looks in this node's memory, and reports whether that has settled the read.
func (m *Machine) readHere(v *View, leased bool, r *Read, now time.Time, result *Result) bool {
	result.Entry, result.Err = store.Entry{}, nil
	point := r.Key.Point()
	before := snapshot{v, v.latest.of(point)}
	switch {
	case v.phase.Retired():
		result.Err = ErrRetired
		return true
	case !leased:
		result.Err = errCatchingUp
	case !v.solo && !v.Owns(point):
		result.Err = errNotFound
	case v.phase == CatchingUp:
		result.Err = errCatchingUp
	case r.Probe == nil || !m.probe(before, r, now, result):
		result.Entry, result.Err = m.store.TryLookup(*r.Key, r.Options)
		m.vet(before, point, result)
		r.adapt(result)
	}
	if result.Err == nil {
		return true
	}
	if r.local {
		return !errors.Is(result.Err, ErrMustWait)
	}
	return v.Alone() && errors.Is(result.Err, wire.CodeNotFound)
}

// adapt makes what this node holds readable for whoever asked.
func (r *Read) adapt(result *Result) {
	if r.old {
		result.Entry.Descriptor = peer.WithoutMetadata(result.Entry.Descriptor)
	}
}

// probe reports whether the read's Probe could tell.
func (m *Machine) probe(before snapshot, r *Read, now time.Time, result *Result) bool {
	version, ok := r.Probe.Peek(r.Key, now)
	switch {
	case !ok:
	case version == 0:
		result.Err = errNotFound
	case !m.trusts(before, r.Key.Point(), version):
		r.Probe.Discard()
		result.Err = errNotFound
	}
	return ok
}

// snapshot is what a node knew of a key before it looked the key up. A write that is made
// during the lookup must not turn its hit into a miss.
type snapshot struct {
	view   *View
	newest uint64
}

// vet turns a hit that may be outdated into a miss.
func (m *Machine) vet(before snapshot, point uint64, result *Result) {
	if result.Err == nil && !m.trusts(before, point, result.Entry.Version) {
		result.Entry, result.Err = store.Entry{}, errNotFound
	}
}

func (m *Machine) trusts(before snapshot, point, version uint64) bool {
	if before.view.solo {
		return true
	}
	standing, cause := before.view.standingBeside(before.newest, point, version)
	if standing > unowned {
		m.Withheld[cause].Add(1)
	}
	return standing == current
}

// Serves reports whether this node would serve the given version of the key at point.
func (m *Machine) Serves(point, version uint64, now time.Time) bool {
	v, leased := m.leasedView(now)
	standing, _ := v.standing(point, version)
	return leased && v.phase.serving() && standing == current
}

// parkRead goes on with a read for which this node's memory, under v, gave err.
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
	s.enlist(r, now.Add(s.m.cfg.RequestTimeout))
	r.beginRound(v, err, now)
}

func (r *read) nextRound(now time.Time) {
	r.try++
	if r.s.m.readHere(r.s.view, r.s.leased(now), &r.Read, now, &r.result) {
		r.finish()
		return
	}
	r.beginRound(r.s.view, r.result.Err, now)
}

// beginRound goes on from what this node's memory gave.
func (r *read) beginRound(v *View, err error, now time.Time) {
	r.view, r.resting, r.trouble, r.wakeAt = v, false, nil, r.deadline
	r.owners, r.asked, r.due = r.owners[:0], 0, 0
	r.onDisk = errors.Is(err, ErrMustWait)
	if !r.onDisk {
		r.askOwners(err, now)
		return
	}
	before := snapshot{v, v.latest.of(r.key.Point())}
	r.s.m.store.Lookup(r.key, r.Options, func(e store.Entry, err error) {
		r.s.resume(func(now time.Time) {
			r.onDisk, r.result.Entry, r.result.Err = false, e, err
			r.s.m.vet(before, r.key.Point(), &r.result)
			r.adapt(&r.result)
			if r.result.Err == nil || r.local {
				r.finish()
			} else {
				r.askOwners(r.result.Err, now)
			}
		})
	})
}

// askOwners goes on after this node has given err.
func (r *read) askOwners(err error, now time.Time) {
	r.note(err)
	r.owners = r.view.Owners(r.owners, r.key.Point(), false)
	fast := r.owners[:r.s.m.PreferFast(r.owners, now)]
	// Any of those will do, and a request costs least where others are about to go.
	if i := slices.IndexFunc(fast, func(p *Peer) bool { return p.link.collecting.Load() }); i > 0 && fast[i].State != wire.StateJoining {
		fast[0], fast[i] = fast[i], fast[0]
	}
	r.askNext(now)
}

func (r *read) note(err error) {
	if !errors.Is(err, wire.CodeNotFound) {
		r.trouble = err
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
		if !p.link.request(peer.TypeLookup, r, r.try, now, l.Append) {
			r.note(errNotSent)
			continue
		}
		r.due++
		r.began = now
		if r.asked < len(r.owners) {
			r.wakeBy(now.Add(r.s.m.HedgeDelay(r.owners[r.asked], now)))
		}
		return
	}
	switch {
	case r.due > 0:
	case r.view.placement != r.s.view.placement: // the key may have moved between the answers
		r.nextRound(now)
	case r.trouble == nil:
		r.result = Result{Err: errNotFound}
		r.finish()
	default:
		r.resting = true
		r.wakeBy(now.Add(retryDelay))
	}
}

func (r *read) reply(try uint32, from *link, payload []byte, err error, now time.Time) {
	r.s.mu.Lock()
	defer r.s.mu.Unlock()
	if try != r.try {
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
	r.note(err)
	r.due--
	r.askNext(now)
}

func (r *read) viewChanged(now time.Time) {
	if r.resting {
		r.nextRound(now)
	}
}

func (r *read) wake(now time.Time) {
	m := r.s.m
	switch waited := now.Sub(r.began); {
	case r.onDisk:
		r.wakeAt = now.Add(time.Hour) // the store has a deadline of its own
	case !now.Before(r.deadline):
		r.result = Result{Err: Unavailable("no owner of the key answers", errors.Join(errTimeout, r.trouble))}
		r.finish()
	case r.resting:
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
	r.conclude()
	if s := r.s; len(s.spareReads) < maxSpare && cap(r.keyBytes) <= maxKept {
		clear(r.owners)
		r.view, r.trouble, r.found, r.result = nil, nil, peer.Found{}, Result{}
		s.spareReads = append(s.spareReads, r)
	}
}

// CloneEntry returns a result's entry in a form that outlives the result.
func CloneEntry(e store.Entry) store.Entry {
	if e.Tier == wire.TierPeer { // the store's own are copies already
		d := *e.Descriptor
		d.CloneHead()
		d.IDs, d.Tail = bytes.Clone(d.IDs), bytes.Clone(d.Tail)
		e.Descriptor = &d
	}
	return e
}
