package coordinator

import (
	"context"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// originAnswer is what an origin has said about an object. At most one of body and open is set.
type originAnswer struct {
	origin.Object
	// body is set if the object has been read completely. Its chunks are in place.
	body *wire.Descriptor
	// reply is the number by which Streams have followed that read, or 0.
	reply uint64
	// open is a reply whose body is still to be read. If sequential is set, it has the whole object.
	// Otherwise it goes from offset to the end of that chunk.
	open       *origin.Body
	sequential bool
	offset     uint64
}

func (c *Coordinator) originOf(k store.Key) *origin.Origin { return c.settings(k.Pool()).Origin }

func nameAtOrigin(k store.Key) []byte { return k.Bytes()[len(k.Pool().Prefix()):] }

// askOrigin asks the origin what w needs to know about k. old is k's descriptor, or nil.
func (c *Coordinator) askOrigin(ctx context.Context, k store.Key, old *wire.Descriptor, w *peer.Write) (a originAnswer, err error) {
	o, known, asked := c.originOf(k), objectOf(old), time.Now().Add(-w.Waited)
	// A body is read after the write that opened it has ended, so it needs the coordinator's
	// context.
	ctx, lasting := origin.AskedAt(ctx, asked), origin.AskedAt(c.ctx, asked)
	r := c.wholeReadOf(k.Bytes())
	// A read stays registered for a moment after its result was written. A refill in that moment
	// means that its chunks have been evicted already, so the same result would not help.
	if r != nil && r.taken.Load() && w.Op == peer.OpRefill {
		c.wholeReads.drop(k.Bytes(), r)
		r = nil
	}
	switch {
	case r != nil:
		return c.resultOf(ctx, r, 0)
	case c.isDocument(k):
		return c.openDocument(lasting, k, old)
	case w.Op == peer.OpRefill:
		return c.openWhole(lasting, k, old, w.Read != nil)
	case w.Read != nil && old == nil:
		a, err = c.openRange(lasting, k, *w.Read)
	default:
		a.Object, err = o.Revalidate(ctx, nameAtOrigin(k), known)
		if err == nil && a.Size < 0 { // only reading the object can tell its size
			return c.openWhole(lasting, k, nil, false)
		}
	}
	return a, err
}

// isSuffix reports whether span is the last bytes of a value, whose size is not known yet.
func isSuffix(span wire.Range) bool {
	return span.Length > 0 && span.Length < span.Offset && span.Offset+span.Length == wire.MaxValue
}

// openRange asks for the first chunk of a reader's range. The reply's headers describe the object, which
// saves a HEAD request.
func (c *Coordinator) openRange(ctx context.Context, k store.Key, read wire.Range) (originAnswer, error) {
	startOf := func(offset uint64) uint64 {
		return offset/wire.ChunkSize*wire.ChunkSize + uint64(firstFetched(int(offset%wire.ChunkSize)))
	}
	from := startOf(min(read.Offset, wire.MaxValue))
	offset, length := int64(from), int64(wire.ChunkSize-from%wire.ChunkSize)
	if isSuffix(read) { // its first block is wanted whole
		offset, length = -1, int64(read.Length)+wire.BlockSize
	}
	body, err := c.originOf(k).Open(ctx, nameAtOrigin(k), offset, length)
	if err != nil {
		return originAnswer{}, err
	}
	a, size := originAnswer{Object: body.Object, open: body, offset: from}, uint64(body.Size)
	if isSuffix(read) && a.Ranged() {
		a.offset = (size - min(read.Length, size)) / wire.BlockSize * wire.BlockSize
		if size <= uint64(length) {
			a.offset = 0
		}
	}
	small := a.Size <= smallBytes || (a.Ranged() && read.Length > 0 && read.Length <= smallBytes)
	// The request began in a slot for small ones. An object of unknown size may be large, but
	// usually is not, so its download goes on even if no slot for large requests is free.
	if a.Size < 0 {
		body.Enlarge()
	}
	hasSlot := small || body.Enlarge() // without one, the reader queues with the other large reads
	switch pastEnd := a.Ranged() && a.offset >= size; {
	case pastEnd || !hasSlot:
		body.Close()
		a.open = nil
		return a, nil
	case a.Ranged():
		return a, nil
	}
	return c.takeWholeBody(k, body, nil, true)
}

// openWhole makes a GET without a range. stream is as for takeWholeBody.
func (c *Coordinator) openWhole(ctx context.Context, k store.Key, old *wire.Descriptor, stream bool) (originAnswer, error) {
	// If old was read by ranges, readers may have some of its bytes already, so the origin must
	// confirm that version. In any other case the read starts afresh.
	known, priority := objectOf(old), origin.Awaited
	if !known.Ranges {
		known = origin.Object{}
	}
	if old != nil && old.Size <= smallBytes {
		priority = origin.Small
	}
	body, err := c.originOf(k).OpenWhole(ctx, nameAtOrigin(k), known, priority)
	if err != nil {
		return originAnswer{}, err
	}
	return c.takeWholeBody(k, body, old, stream)
}

// takeWholeBody takes over a reply that has the whole object. If stream is set, it returns the body
// unread, so that the descriptor can be written first and readers can follow the download. That is
// impossible if the descriptor depends on the bytes, which is so in three cases: the size is
// unknown, the bytes are few enough to go into the tail, or they must be compared with those of
// old.
func (c *Coordinator) takeWholeBody(k store.Key, body *origin.Body, old *wire.Descriptor, stream bool) (originAnswer, error) {
	toCompare := old != nil && !body.Exact() && int64(old.Size) == body.Size && isComplete(old)
	switch {
	case 0 <= body.Size && body.Size <= wire.BlockSize:
		defer body.Close()
		return c.readWhole(newWholeRead(c.ctx, k), body)
	case !stream || body.Size < 0 || toCompare:
		return c.resultOf(c.ctx, c.beginWholeRead(k, body), keyLockTime)
	}
	a := originAnswer{Object: body.Object}
	if err := c.checkFit(c.ctx, k.Pool(), wire.WriteDefault, uint64(body.Size)); err != nil {
		body.Close()
		return a, c.explainTooLarge(k, err)
	}
	a.open, a.sequential = body, true
	return a, nil
}
