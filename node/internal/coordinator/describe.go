package coordinator

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// The validator in a descriptor says how the object is read, and ends with the origin's own
// validator.
//
//	u8 byRanges or inOnePiece | optional: u8 numbered, u64 number | the origin's, which may be empty
//
// Downloads are identified by this validator, and it gets a new number whenever an object's chunks
// are fetched from scratch. So where the origin's validator is not exact, neither a reader nor the
// descriptor can get chunks from two different replies. Nor can they get chunks from a download
// that began before a delete.
const (
	byRanges   = 'r'
	inOnePiece = 'w'
	numbered   = '#'
)

// wholeOnly reports whether the object must be fetched in one piece.
func wholeOnly(validator []byte) bool { return len(validator) > 0 && validator[0] == inOnePiece }

func isNumbered(validator []byte) bool { return len(validator) >= 10 && validator[1] == numbered }

func withNumber(how byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{how, numbered}, number)
}

// numberOf returns the number in a descriptor's validator, or 0.
func numberOf(validator []byte) uint64 {
	if !isNumbered(validator) {
		return 0
	}
	return binary.BigEndian.Uint64(validator[2:])
}

// originValidator returns the origin's part of a descriptor's validator.
func originValidator(validator []byte) []byte {
	if isNumbered(validator) {
		return validator[10:]
	}
	return validator[min(1, len(validator)):]
}

// objectOf returns what the origin said of the version that d, which may be nil, is of.
func objectOf(d *wire.Descriptor) origin.Object {
	if d == nil || len(originValidator(d.Validator)) == 0 {
		return origin.Object{}
	}
	return origin.Object{Size: int64(d.Size), Validator: originValidator(d.Validator), Ranges: !wholeOnly(d.Validator)}
}

// describe returns the descriptor for an origin's answer. The descriptor has no version yet. If the
// object has not changed, it keeps the chunks of old and its alias, which is the version that
// clients see. So reads that are under way can go on.
func (c *Coordinator) describe(k store.Key, a originAnswer, old *wire.Descriptor) *wire.Descriptor {
	next, size := a.body, uint64(a.Size)
	if next != nil {
		size = next.Size
	}
	var earlier []byte
	if old != nil {
		earlier = old.Metadata
	}
	if old != nil && (old.Fresh == 0 || old.Size != size) {
		old = nil
	}
	confirmed := old != nil && a.Confirms(originValidator(old.Validator))
	// First choose the chunks, and how they are to be read.
	how := []byte{inOnePiece}
	if a.sequential {
		how = withNumber(inOnePiece, c.Store.NextVersion(k))
	} else if a.reply != 0 {
		how = withNumber(inOnePiece, a.reply)
	}
	switch {
	case next != nil:
	case confirmed && !a.sequential:
		next, how = old, old.Validator[:len(old.Validator)-len(originValidator(old.Validator))]
	case confirmed && a.Exact():
		next = old
	default:
		next = &wire.Descriptor{Size: size, Chunked: size, IDs: make(wire.IDs, wire.Chunks(size)*wire.IDSize)}
		switch {
		case a.sequential || !a.Ranged():
		case c.Cluster.View().Upgraded():
			how = withNumber(byRanges, c.Store.NextVersion(k))
		default: // protocol 0 would take the number for a part of the origin's validator
			how = []byte{byRanges}
		}
	}
	// Then choose the alias. It may stay only if no reader can have had other bytes under it.
	switch read := a.body != nil || a.sequential; {
	case next == old:
	case read && old != nil && (confirmed || len(originValidator(old.Validator)) == 0) && sameServedBytes(old, next):
		next.Alias = old.Alias
	case a.Exact() && !confirmed:
		next.Alias = aliasOf(a.Validator, size)
	default: // there is no exact validator, or it has stayed while the bytes changed
		next.Alias = c.Store.NextVersion(k)
	}
	next.Version, next.Validator, next.ContentType = 0, slices.Concat(how, a.Validator), []byte(a.ContentType)
	next.Metadata = metaheader.Dated(a.Metadata, earlier, old != nil && next.Alias == old.Alias, time.Now())
	next.Fresh = c.freshUntilFor(k, &a.Metadata, time.Now())
	return next
}

// freshUntil returns when an object that its origin has just confirmed is due for revalidation.
func (c *Coordinator) freshUntil(p *store.Pool, now time.Time) int64 {
	if ttl := c.settings(p).TTL; ttl > 0 {
		return now.Add(ttl).UnixMilli()
	}
	return math.MaxInt64
}

// aliasOf derives an alias from an exact validator. It depends on no state, so the object gets the
// same alias again after its descriptor has been evicted, and its readers can go on. The top bits
// keep it from being 0 or wire.AnyVersion.
func aliasOf(validator []byte, size uint64) uint64 {
	sum := wire.HashFarm.Sum(append(binary.BigEndian.AppendUint64(nil, size), validator...))
	return 1<<62 | binary.BigEndian.Uint64(sum[:])>>2
}

// sameServedBytes reports whether every byte that may have been served under old is the
// same in next, which has the same size.
func sameServedBytes(old, next *wire.Descriptor) bool {
	// Readers of a download that broke off have had bytes that no ID records.
	if isNumbered(old.Validator) && !objectOf(old).Exact() && !isComplete(old) {
		return false
	}
	for i := range old.IDs.Len() {
		if id, _, _ := next.Chunk(i); old.IDs.At(i) != id && old.IDs.At(i) != (wire.ChunkID{}) {
			return false
		}
	}
	return len(old.Tail) == 0 || bytes.Equal(old.Tail, next.Tail)
}

// isComplete reports whether d has the ID of every chunk.
func isComplete(d *wire.Descriptor) bool {
	for i := range d.IDs.Len() {
		if d.IDs.At(i) == (wire.ChunkID{}) {
			return false
		}
	}
	return true
}
