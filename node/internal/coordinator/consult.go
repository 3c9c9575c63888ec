package coordinator

import (
	"context"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// answer is what an origin has said of an object. At most one of body and open is set.
type answer struct {
	origin.Object
	body  *wire.Descriptor // if it has been read in one piece; its chunks are in place
	reply uint64           // the number that readers may have followed that read by, or 0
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
	o, known, asked := c.originOf(k), objectOf(old), time.Now().Add(-w.Waited)
	// A body outlives the write that asks for it.
	ctx, lasting := origin.AskedAt(ctx, asked), origin.AskedAt(c.ctx, asked)
	switch r := c.wholeReadOf(k.Bytes()); {
	case r != nil:
		return c.resultOf(ctx, r, 0)
	case c.isDocument(k):
		return c.openDocument(lasting, k, old)
	case w.Op == peer.OpRefill:
		return c.openWhole(lasting, k, old, w.Read != nil)
	case w.Read != nil && old == nil:
		a, err = c.open(lasting, k, *w.Read)
	default:
		a.Object, err = o.Revalidate(ctx, nameAtOrigin(k), known)
		if err == nil && a.Size < 0 { // there is no other way to learn it
			return c.openWhole(lasting, k, nil, false)
		}
	}
	return a, err
}

// isSuffix reports whether span is the last bytes of a value, whose size is not known yet.
func isSuffix(span wire.Range) bool {
	return span.Length > 0 && span.Length < span.Offset && span.Offset+span.Length == wire.MaxValue
}

// open learns of an object from a GET for the start of a reader's range.
func (c *Coordinator) open(ctx context.Context, k store.Key, read wire.Range) (answer, error) {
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
func (c *Coordinator) openWhole(ctx context.Context, k store.Key, old *wire.Descriptor, stream bool) (answer, error) {
	// Only a read by ranges can have sent bytes that the rest must be of one version with.
	known, priority := objectOf(old), origin.Awaited
	if !known.Ranges {
		known = origin.Object{}
	}
	if old != nil && old.Size <= smallBytes {
		priority = origin.Small
	}
	body, err := c.originOf(k).OpenWhole(ctx, nameAtOrigin(k), known, priority)
	if err != nil {
		return answer{}, err
	}
	return c.inOnePiece(k, body, old, stream)
}

// inOnePiece takes over a whole body. If stream is set, it leaves that to be read while
// readers follow the descriptor, unless that depends on the bytes: on their number, on the few
// that go into it, or on whether they are those of old.
func (c *Coordinator) inOnePiece(k store.Key, body *origin.Body, old *wire.Descriptor, stream bool) (answer, error) {
	toCompare := old != nil && !body.Exact() && int64(old.Size) == body.Size && isComplete(old)
	switch {
	case 0 <= body.Size && body.Size <= wire.BlockSize:
		defer body.Close()
		return c.readWhole(newWholeRead(c.ctx, k), body)
	case !stream || body.Size < 0 || toCompare:
		return c.resultOf(c.ctx, c.beginWholeRead(k, body), keyHold)
	}
	a := answer{Object: body.Object}
	if err := c.checkFit(c.ctx, k.Pool(), wire.WriteDefault, uint64(body.Size)); err != nil {
		body.Close()
		return a, c.explainUnfit(k, err)
	}
	a.open, a.inPiece = body, true
	return a, nil
}
