package chunkdir

import (
	"bytes"
	"errors"

	"github.com/ncw/directio"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

var errMismatch = errors.New("the content does not match its hash")

// read opens a chunk's file for op. If the file is missing or wrong, read drops the chunk
// as corrupt. A chunk that was evicted meanwhile is gone too, but is not counted as
// corrupt.
func (d *Dir) read(e entry, op func(vfs.File) error) error {
	err := vfs.With(d.FS, d.path(e.id, int(e.size)), d.Mode, op)
	switch {
	case errors.Is(err, errMismatch) || vfs.IsMissing(err):
		if err := d.drop(e, accounting.Corrupt); err != nil {
			return err
		}
		return accounting.ErrGone
	case vfs.IsUnreadable(err):
		return errors.Join(err, d.drop(e, accounting.Corrupt))
	}
	return err
}

// ReadSums returns the size and the verified block hashes of a chunk, or
// accounting.ErrGone.
func (d *Dir) ReadSums(id wire.ChunkID) (size int, sums []byte, err error) {
	e, ok := d.lookup(id)
	if !ok {
		return 0, nil, accounting.ErrGone
	}
	err = d.read(e, func(f vfs.File) (err error) {
		d.Account.BytesRead.Add(headerSize)
		sums, err = readHeader(f, d.Hash, id, int(e.size))
		return err
	})
	return int(e.size), sums, err
}

func readHeader(f vfs.File, hash wire.Hash, id wire.ChunkID, size int) ([]byte, error) {
	header := directio.AlignedBlock(headerSize)
	if err := f.ReadV([][]byte{header}, 0); err != nil {
		return nil, err
	}
	sums, ok := parseHeader(header, hash, id, size)
	if !ok {
		return nil, errMismatch
	}
	return sums, nil
}

// ReadBlocks fills c.Blocks from the given block of the chunk on, and verifies
// them against c.Sums, or returns accounting.ErrGone.
func (d *Dir) ReadBlocks(c Chunk, first int) error {
	e, ok := d.lookup(c.ID)
	if !ok || int(e.size) != c.Size {
		return accounting.ErrGone
	}
	bufs := d.pages(c, first)
	return d.read(e, func(f vfs.File) error {
		for _, b := range bufs {
			d.Account.BytesRead.Add(uint64(len(b)))
		}
		return readBlocks(f, d.Hash, c, first, bufs)
	})
}

func readBlocks(f vfs.File, hash wire.Hash, c Chunk, first int, bufs [][]byte) error {
	if err := f.ReadV(bufs, headerSize+int64(first)*wire.BlockSize); err != nil {
		return err
	}
	last := len(bufs) - 1
	bufs[last] = bufs[last][:blockLength(c.Size, first+last)] // without its padding
	var sums [wire.ChunkSize / wire.BlockSize * wire.IDSize]byte
	if !bytes.Equal(hash.AppendSums(sums[:0], bufs), c.Sums[first*wire.IDSize:][:len(bufs)*wire.IDSize]) {
		return errMismatch
	}
	return nil
}

// verify reads a whole file through a small buffer.
func verify(f vfs.File, hash wire.Hash, id wire.ChunkID, size int) error {
	sums, err := readHeader(f, hash, id, size)
	buf := directio.AlignedBlock(wire.BlockSize)
	for i := 0; i < wire.Blocks(size) && err == nil; i++ {
		page := buf[:vfs.RoundUp(int64(blockLength(size, i)))]
		err = readBlocks(f, hash, Chunk{Size: size, Sums: sums}, i, [][]byte{page})
	}
	return err
}

// Verify reads all of a file under root, and says what is wrong with it.
func (f File) Verify(fsys vfs.FS, root string, hash wire.Hash) error {
	return vfs.With(fsys, f.Path(root), vfs.Read, func(file vfs.File) error { return verify(file, hash, f.ID, f.Size) })
}
