package replication

import (
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// writeIDs remembers the writes that a shard has applied recently, so that none is applied
// twice. It is a fixed table of buckets, and a full bucket drops the record with the oldest
// clock. So if an ID is not in its bucket and its clock is above the bucket's oldest, the
// write is certain not to have been applied.
type writeIDs struct {
	limit   int
	buckets [][bucketSize]writeRecord // made on first use
	// droppedRetry is the highest clock of a retry whose record was dropped. A first
	// attempt can have been applied already only if its own retry overtook it. So a first
	// attempt with a higher clock is new, whatever else the buckets have dropped.
	droppedRetry uint64
	// abandoned is the highest clock of a write that this node has sent to its replicas
	// and not applied itself.
	abandoned uint64
}

const bucketSize = 4

type writeRecord struct {
	nonce, clock, version uint64
	size                  uint64 // with recordExisted and recordRetry in its top bits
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

// find returns the recorded result of a write. If there is none, Certain says whether the
// table would still have it.
func (t *writeIDs) find(id wire.WriteID) peer.Recalled {
	full := true // the bucket is full of records that are no older than id
	for _, r := range t.bucket(id.Nonce) {
		if r.nonce == id.Nonce {
			written := peer.Written{Version: r.version, Size: r.size &^ (recordExisted | recordRetry), Existed: r.size&recordExisted != 0}
			return peer.Recalled{Certain: true, Written: written}
		}
		full = full && r.clock >= id.Clock
	}
	return peer.Recalled{Certain: !full || (!id.Retry && id.Clock > t.droppedRetry)}
}
