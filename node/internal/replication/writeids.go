package replication

import (
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// writeIDs remembers the writes that a shard has applied lately, so that none is
// applied twice. It is a table of buckets, of which a full one drops the record with
// the oldest clock. So a bucket is sure of every ID whose clock is above its oldest.
type writeIDs struct {
	limit   int
	buckets [][bucketSize]writeRecord // made on first use
	// A first attempt can only repeat a retry that overtook it. So it is safe, whatever
	// the buckets have dropped, if its clock is above that of every dropped retry.
	droppedRetry uint64
	// abandoned is the highest clock of a write that this node has sent to its replicas
	// and not applied itself.
	abandoned uint64
}

const bucketSize = 4

type writeRecord struct {
	nonce, clock, version uint64
	size                  uint64 // with the two bits below
}

const (
	recordExisted = 1 << 63
	recordRetry   = 1 << 62
)

func (t *writeIDs) bucket(nonce uint64) *[bucketSize]writeRecord {
	if t.buckets == nil {
		t.buckets = make([][bucketSize]writeRecord, max(t.limit/bucketSize, 1))
	}
	// The nonces that nodes give out are consecutive, and so touch one cache line after another.
	return &t.buckets[uint32(nonce>>1)%uint32(len(t.buckets))]
}

func (t *writeIDs) add(id wire.WriteID, w peer.Written) {
	r := writeRecord{id.Nonce, id.Clock, w.Version, w.Size}
	if w.Existed {
		r.size |= recordExisted
	}
	if id.Retry {
		r.size |= recordRetry
	}
	b := t.bucket(id.Nonce)
	oldest := &b[0]
	for i := range b {
		if b[i].nonce == id.Nonce {
			r.size |= b[i].size & (recordExisted | recordRetry)
			b[i] = r
			return
		}
		if b[i].clock < oldest.clock {
			oldest = &b[i]
		}
	}
	if oldest.clock <= r.clock {
		r, *oldest = *oldest, r
	}
	if r.size&recordRetry != 0 {
		t.droppedRetry = max(t.droppedRetry, r.clock)
	}
}

// remove forgets a write that has had no effect after all. The record keeps its place,
// since a bucket's oldest clock must never fall.
func (t *writeIDs) remove(id wire.WriteID) {
	if id.Nonce == 0 {
		return
	}
	b := t.bucket(id.Nonce)
	for i := range b {
		if b[i].nonce == id.Nonce {
			b[i].nonce = 0
		}
	}
}

func (t *writeIDs) find(id wire.WriteID) peer.Recalled {
	full := true // of records that are no older than id
	for _, r := range t.bucket(id.Nonce) {
		if r.nonce == id.Nonce {
			written := peer.Written{Version: r.version, Size: r.size &^ (recordExisted | recordRetry), Existed: r.size&recordExisted != 0}
			return peer.Recalled{Certain: true, Written: written}
		}
		full = full && r.clock >= id.Clock
	}
	return peer.Recalled{Certain: !full || (!id.Retry && id.Clock > t.droppedRetry)}
}

// recall returns what this node, an owner, knows of a write to the key at point, and whether it
// has led the key since the write's first attempt.
//
// It is certain if every attempt that took effect came here too, or else went to an
// owner that can still be asked. A leader applies a write last, so it does not count.
// Another node that asks may be too new to know the past owners.
func (s *shard) recall(point uint64, id wire.WriteID, forPeer bool) (r peer.Recalled, led bool) {
	v := s.view
	r = s.applied.find(id)
	r.Certain = r.Certain && v.phase.serving() && id.Clock > v.horizon
	// An attempt that this node gave up on as the leader may be on the other owners only.
	deposed, last := s.deposed.find(point, id)
	gaveUp := deposed || id.Clock <= s.applied.abandoned
	r.Unfollowed = last
	led = !gaveUp
	for i := range v.past {
		p := &v.past[i]
		leader := p.leader(point)
		if p.ended < id.Clock || (leader == v.self.ID && !gaveUp) {
			continue
		}
		var buf [2 * maxReplicas]wire.NodeID
		owners := p.appendOwners(buf[:0], point, v.replicas)
		gone := func(id wire.NodeID) bool {
			return id != leader && id != v.self.ID && (v.departedSince(i, id) || (forPeer && !v.has(id, point, v.replicas)))
		}
		r.Certain = r.Certain && slices.Contains(owners, v.self.ID) && !slices.ContainsFunc(owners, gone)
		led = false
	}
	return r, led
}

// stillApplying reports whether the write that was recalled may not be in the store yet.
// A leader that read the key now would take it for deleted.
func (s *shard) stillApplying(point uint64, r peer.Recalled) bool {
	return r.Version != 0 && s.changes.Get(point) != nil
}

// mayHaveLed reports whether a member may have been point's leader at some time since clock.
func (v *View) mayHaveLed(id wire.NodeID, point, clock uint64) bool {
	led := func(p pastPlacement) bool { return p.ended >= clock && p.leader(point) == id }
	return clock <= v.horizon || v.leader(point) == id || slices.ContainsFunc(v.past, led)
}

// departedSince reports whether a member of the i-th past placement has failed, left or
// restarted since.
func (v *View) departedSince(i int, id wire.NodeID) bool {
	served := v.past[i].serving.weight(id) > 0
	lacks := func(p placement) bool { return p.serving.weight(id) == 0 && (served || p.target.weight(id) == 0) }
	return lacks(v.placement) || slices.ContainsFunc(v.past[i+1:], func(p pastPlacement) bool { return lacks(p.placement) })
}
