package coordinator

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A descriptor's validator is one of these bytes and then the origin's.
const (
	byRanges   = 'r'
	inOnePiece = 'w'
)

func wholeOnly(validator []byte) bool { return len(validator) > 0 && validator[0] == inOnePiece }

// originsOf returns the origin's part of a descriptor's validator, which may be empty.
func originsOf(validator []byte) []byte { return validator[min(1, len(validator)):] }

func nameAtOrigin(k store.Key) []byte { return k.Bytes()[len(k.Pool().Prefix()):] }

// answer is what an origin has said of an object.
type answer struct {
	origin.Object
	body *wire.Descriptor // if it was read in one piece; its chunks are in place
}

// ranged reports whether the object is to be read by ranges. A small one comes in
// one piece too: then it needs no chunk of its own.
func (a answer) ranged() bool {
	return a.Ranges && a.Validator != nil && a.Size > wire.BlockSize && a.Size <= wire.MaxValue
}

// objectOf returns what the origin said of the version that d, which may be nil, is of.
func objectOf(d *wire.Descriptor) origin.Object {
	if d == nil || len(originsOf(d.Validator)) == 0 {
		return origin.Object{}
	}
	return origin.Object{Size: int64(d.Size), Validator: originsOf(d.Validator), Ranges: !wholeOnly(d.Validator)}
}

// consult asks the origin about k, and reads the object if whole is set or there
// is no other way to learn its size. old is k's descriptor, or nil.
func (c *Coordinator) consult(ctx context.Context, k store.Key, old *wire.Descriptor, whole bool) (a answer, err error) {
	o, known := c.settings(k.Pool()).Origin, objectOf(old)
	if !whole {
		a.Object, err = o.Revalidate(ctx, nameAtOrigin(k), known)
		if err == nil && a.Size > wire.MaxValue {
			err = wire.Errorf(wire.CodeTooLarge, "the object at %v has %d bytes, over the limit of 1 TiB", o, a.Size)
		}
		if err != nil || a.Size >= 0 {
			return a, err
		}
	}
	// Only a read by ranges can have sent bytes that the rest must be of one version with.
	if !whole || !known.Ranges {
		known = origin.Object{}
	}
	err = o.ReadAllPreferring(ctx, nameAtOrigin(k), known, func(obj origin.Object, body io.Reader) (err error) {
		a.Object = obj
		a.body, err = c.Upload(ctx, k.Pool(), wire.WriteDefault, body, obj.Size, nil)
		return err
	})
	if err == nil {
		err = c.commit(ctx, k.Pool(), a.body, wire.WriteDefault)
	}
	if errors.Is(err, wire.CodeTooLarge) {
		err = wire.Errorf(wire.CodeTooLarge, "%v gives no ranges or no single validator, so the object must be cached whole, but %v", o, err)
	}
	return a, err
}

// describe returns the descriptor, without a version, that an answer calls for.
// If the object has not changed, it has the alias and the chunks of old.
func (c *Coordinator) describe(k store.Key, a answer, old *wire.Descriptor) *wire.Descriptor {
	next, size := a.body, uint64(a.Size)
	if next != nil {
		size = next.Size
	}
	if old != nil && (old.Fresh == 0 || old.Size != size) {
		old = nil
	}
	confirmed := old != nil && a.Confirms(originsOf(old.Validator))
	kind := byte(inOnePiece)
	switch {
	case next != nil:
	case confirmed:
		next, kind = old, old.Validator[0]
	default:
		next = &wire.Descriptor{Size: size, Chunked: size, IDs: make(wire.IDs, wire.Chunks(size)*wire.IDSize)}
		if a.ranged() {
			kind = byRanges
		}
	}
	switch {
	case next == old:
	case a.body != nil && old != nil && (confirmed || len(originsOf(old.Validator)) == 0) && agrees(old, next):
		next.Alias = old.Alias
	case a.Validator != nil && !confirmed:
		next.Alias = aliasOf(a.Validator, size)
	default: // there is no validator, or it has stayed while the bytes changed
		next.Alias = c.Store.NextVersion(k)
	}
	next.Version, next.Validator, next.ContentType = 0, append([]byte{kind}, a.Validator...), []byte(a.ContentType)
	next.Fresh = math.MaxInt64
	if ttl := c.settings(k.Pool()).TTL; ttl > 0 {
		next.Fresh = time.Now().Add(ttl).UnixMilli()
	}
	return next
}

// aliasOf names a version of an object without any state, so that the name
// outlives an evicted descriptor, and readers that hold it can go on. The top bits
// keep it clear of 0 and of wire.AnyVersion.
func aliasOf(validator []byte, size uint64) uint64 {
	sum := wire.HashFarm.Sum(append(binary.BigEndian.AppendUint64(nil, size), validator...))
	return 1<<62 | binary.BigEndian.Uint64(sum[:])>>2
}

// agrees reports whether every byte that may have been served under old is the
// same in body, which has the same size.
func agrees(old, body *wire.Descriptor) bool {
	for i := range old.IDs.Len() {
		if id, _, _ := body.Chunk(i); old.IDs.At(i) != id && old.IDs.At(i) != (wire.ChunkID{}) {
			return false
		}
	}
	return len(old.Tail) == 0 || bytes.Equal(old.Tail, body.Tail)
}
