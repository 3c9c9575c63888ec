package coordinator

import (
	"context"
	"errors"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// answer is what an origin has said of an object. At most one of body and open is set.
type answer struct {
	origin.Object
	body *wire.Descriptor // if it has been read in one piece; its chunks are in place
	// open is a reply that is still to be read: all of the object if inPiece is set, else
	// from offset to the end of that chunk.
	open    *origin.Body
	inPiece bool
	offset  uint64
}

func (c *Coordinator) originOf(k store.Key) *origin.Origin { return c.settings(k.Pool()).Origin }

func nameAtOrigin(k store.Key) []byte { return k.Bytes()[len(k.Pool().Prefix()):] }

// consult asks the origin what w needs to know about k. old is k's descriptor, or nil.
func (c *Coordinator) consult(ctx context.Context, k store.Key, old *wire.Descriptor, w *peer.Write) (a answer, err error) {
	o, known := c.originOf(k), objectOf(old)
	switch {
	case w.Op == peer.OpRefill:
		return c.openWhole(k, old, w.Read != nil)
	case w.Read != nil && old == nil:
		a, err = c.open(k, *w.Read)
	default:
		a.Object, err = o.Revalidate(ctx, nameAtOrigin(k), known)
		if err == nil && a.Size < 0 { // there is no other way to learn it
			return c.openWhole(k, nil, false)
		}
	}
	return a, err
}

// isSuffix reports whether span is the last bytes of a value, whose size is not known yet.
func isSuffix(span wire.Range) bool {
	return span.Length > 0 && span.Length < span.Offset && span.Offset+span.Length == wire.MaxValue
}

// open learns of an object from a GET for the start of a reader's range.
func (c *Coordinator) open(k store.Key, read wire.Range) (answer, error) {
	startOf := func(offset uint64) uint64 {
		return offset/wire.ChunkSize*wire.ChunkSize + uint64(firstFetched(int(offset%wire.ChunkSize)))
	}
	from := startOf(min(read.Offset, wire.MaxValue))
	offset, length := int64(from), int64(wire.ChunkSize-from%wire.ChunkSize)
	if isSuffix(read) { // its first block is wanted whole
		offset, length = -1, int64(read.Length)+wire.BlockSize
	}
	body, err := c.originOf(k).Open(c.ctx, nameAtOrigin(k), offset, length)
	if err != nil {
		return answer{}, err
	}
	a, size := answer{Object: body.Object, open: body, offset: from}, uint64(body.Size)
	if isSuffix(read) && a.Ranged() {
		a.offset = (size - min(read.Length, size)) / wire.BlockSize * wire.BlockSize
		if size <= uint64(length) {
			a.offset = 0
		}
	}
	small := a.Size <= smallBytes || (a.Ranged() && read.Length > 0 && read.Length <= smallBytes)
	if a.Size < 0 { // it may be large, but is more likely not to be, so it goes on in any case
		body.Enlarge()
	}
	hasSlot := small || body.Enlarge() // or its reader will queue with the other large ones
	switch pastEnd := a.Ranged() && a.offset >= size; {
	case pastEnd || !hasSlot:
		body.Close()
		a.open = nil
		return a, nil
	case a.Ranged():
		return a, nil
	}
	return c.inOnePiece(k, body, nil, true)
}

// openWhole makes a plain GET. stream is as for inOnePiece.
func (c *Coordinator) openWhole(k store.Key, old *wire.Descriptor, stream bool) (answer, error) {
	// Only a read by ranges can have sent bytes that the rest must be of one version with.
	known, priority := objectOf(old), origin.Awaited
	if !known.Ranges {
		known = origin.Object{}
	}
	if old != nil && old.Size <= smallBytes {
		priority = origin.Small
	}
	body, err := c.originOf(k).OpenWhole(c.ctx, nameAtOrigin(k), known, priority)
	if err != nil {
		return answer{}, err
	}
	return c.inOnePiece(k, body, old, stream)
}

// inOnePiece takes over a whole body. If stream is set, it leaves that to be read while
// readers follow, unless the descriptor depends on the bytes: on their number, on the few
// that go into it, or on whether they are those of old.
func (c *Coordinator) inOnePiece(k store.Key, body *origin.Body, old *wire.Descriptor, stream bool) (a answer, err error) {
	toCompare := old != nil && !body.Exact() && int64(old.Size) == body.Size && isComplete(old)
	if stream && body.Size > wire.BlockSize && !toCompare {
		a.Object = body.Object
		err = c.checkFit(c.ctx, k.Pool(), wire.WriteDefault, uint64(body.Size))
		if err == nil {
			a.open, a.inPiece = body, true
			return a, nil
		}
		body.Close()
	} else {
		a, err = c.readWhole(k.Pool(), body)
	}
	if errors.Is(err, wire.CodeTooLarge) {
		err = wire.Errorf(wire.CodeTooLarge, "%v gives no ranges or no single validator, so the object must be cached whole, but %v", c.originOf(k), err)
	}
	return a, err
}

// readWhole puts all of an object in place, and closes its body.
func (c *Coordinator) readWhole(pool *store.Pool, body *origin.Body) (a answer, err error) {
	defer body.Close()
	ctx, cancel := context.WithTimeout(c.ctx, originWait)
	defer cancel()
	for {
		a.Object = body.Object
		a.body, err = c.Upload(ctx, pool, wire.WriteDefault, body, body.Size, nil)
		if body.Err() == nil {
			break
		}
		if err := body.Restart(); err != nil {
			return answer{}, err
		}
	}
	if err == nil {
		err = c.commit(ctx, pool, a.body, wire.WriteDefault)
	}
	return a, err
}
