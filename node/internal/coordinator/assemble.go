package coordinator

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// EvictedPart is the number of a part that has lost a chunk, and has to be sent again.
type EvictedPart uint16

func (n EvictedPart) Error() string {
	return fmt.Sprintf("part %d has been evicted from the cache: upload it again", uint16(n))
}

// Assemble returns the descriptor of the concatenated parts, with its chunks in place for Put. A
// part that starts at a chunk boundary of the value keeps its chunks. The bytes of the other parts
// are read and cut into new chunks.
func (m *Multipart) Assemble(ctx context.Context, parts []Part) (*wire.Descriptor, error) {
	pool, d := m.log.Pool(), new(wire.Descriptor)
	for _, p := range parts {
		d.Size += p.Size
	}
	if err := m.c.checkFit(ctx, pool, wire.WriteDefault, d.Size); err != nil {
		return nil, err
	}
	if err := m.checkPresent(ctx, parts); err != nil {
		return nil, err
	}
	in := &partReader{ctx: ctx, m: m, uses: map[wire.ChunkID]int{}}
	in.count(idsOf(parts))
	defer in.closePart()
	if d.Size <= wire.BlockSize {
		in.rest, d.Tail = parts, make([]byte, d.Size)
		_, err := io.ReadFull(in, d.Tail)
		return d, err
	}
	for len(parts) > 0 {
		// Take the parts up to the next one that ends at a chunk boundary. Only the first of them
		// starts at a boundary, so only its full chunks can be kept.
		count, size := 1, parts[0].Size
		for ; count < len(parts) && size%wire.ChunkSize != 0; count++ {
			size += parts[count].Size
		}
		kept := parts[0].Size
		if size != kept {
			kept -= kept % wire.ChunkSize
		}
		in.rest, in.skip = parts[:count], kept
		d.IDs = append(d.IDs, parts[0].ids[:wire.Chunks(kept)*wire.IDSize]...)
		for at := kept; at < size; at += wire.ChunkSize {
			cut, err := m.c.storeAsChunks(ctx, pool, in, min(size-at, wire.ChunkSize), wire.WriteDefault)
			if err != nil {
				return nil, err
			}
			d.IDs = append(d.IDs, cut...)
			in.count(cut)
		}
		parts = parts[count:]
	}
	d.Chunked = d.Size
	return d, nil
}

// checkPresent returns an EvictedPart for the first part that has lost a chunk.
func (m *Multipart) checkPresent(ctx context.Context, parts []Part) error {
	gone, err := m.c.firstMissing(ctx, m.log.Pool(), idsOf(parts))
	if err != nil || gone < 0 {
		return err
	}
	for ; gone >= parts[0].ids.Len(); parts = parts[1:] {
		gone -= parts[0].ids.Len()
	}
	return EvictedPart(parts[0].Number)
}

// partReader reads the concatenation of parts. It cools each part's chunks when it has read them,
// so that the new chunks take their room and the value need not fit twice.
type partReader struct {
	ctx  context.Context
	m    *Multipart
	rest []Part // to be read
	skip uint64 // the bytes of rest[0] whose chunks the value keeps

	open *store.Reader        // of rest[0], or nil
	uses map[wire.ChunkID]int // by the value, and by the parts that are still to be read
}

func (r *partReader) Read(p []byte) (int, error) {
	for len(r.rest) > 0 && r.rest[0].Size == 0 {
		r.rest = r.rest[1:]
	}
	if len(r.rest) == 0 {
		return 0, io.EOF
	}
	part := r.rest[0]
	if r.open == nil {
		d := &wire.Descriptor{Size: part.Size, Chunked: part.Size, IDs: part.ids}
		r.open = r.m.c.reader(r.m.log, store.Entry{Descriptor: d}, true)
		if err := r.open.Select(wire.Range{Offset: r.skip}); err != nil {
			return 0, err
		}
	}
	n, err := r.open.Stream(r.ctx).Read(p)
	if errors.Is(err, wire.CodeNotFound) {
		return 0, EvictedPart(part.Number)
	}
	if r.open.Remaining().Length == 0 {
		r.closePart()
		r.cool(&part)
		r.rest, r.skip = r.rest[1:], 0
	}
	return n, err
}

func (r *partReader) count(ids wire.IDs) {
	for i := range ids.Len() {
		r.uses[ids.At(i)]++
	}
}

func (r *partReader) closePart() {
	if r.open != nil {
		Value{Reader: r.open}.Release()
		r.open = nil
	}
}

// cool cools the chunks of a part that has been read. It skips those that another value uses, and
// those that occur elsewhere in this value, such as chunks of zeros.
func (r *partReader) cool(part *Part) {
	if part.Shared {
		return
	}
	var unused wire.IDs
	for i := wire.Chunks(r.skip); i < part.ids.Len(); i++ {
		id := part.ids.At(i)
		r.uses[id]--
		if r.uses[id] == 0 {
			unused = unused.Add(id)
		}
	}
	r.m.c.cool(r.ctx, peer.ChunksCoolUncommitted, r.m.log.Pool(), unused)
}
