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
	sums, err = d.ReadBlocks(Chunk{ID: id, Size: int(e.size)}, 0)
	return int(e.size), sums, err
}

// ReadBlocks fills c.Blocks from the given block of the chunk on, and verifies them, or
// returns accounting.ErrGone. It returns the hashes of all of the chunk's blocks, which it
// reads from the file if c.Sums is nil.
func (d *Dir) ReadBlocks(c Chunk, first int) (sums []byte, err error) {
	e, ok := d.lookup(c.ID)
	if !ok || int(e.size) != c.Size {
		return nil, accounting.ErrGone
	}
	bufs := d.pages(c, first)
	err = d.read(e, func(f vfs.File) (err error) {
		for _, b := range bufs {
			d.Account.BytesRead.Add(uint64(len(b)))
		}
		if c.Sums != nil {
			sums = c.Sums
			return readBlocks(f, d.Hash, c, first, bufs)
		}
		header, ok := d.headers.Get().(*[headerSize]byte)
		if !ok {
			header = (*[headerSize]byte)(directio.AlignedBlock(headerSize))
		}
		defer d.headers.Put(header)
		d.Account.BytesRead.Add(headerSize)
		sums, err = readWithHeader(f, d.Hash, c, first, header[:], bufs)
		return err
	})
	return sums, err
}

// readWithHeader is readBlocks for a chunk whose hashes are not known yet. The first blocks
// follow the header in the file, so those take no read of their own.
func readWithHeader(f vfs.File, hash wire.Hash, c Chunk, first int, header []byte, bufs [][]byte) ([]byte, error) {
	together := [][]byte{header}
	if first == 0 {
		together = append(together, bufs...)
	}
	if err := f.ReadV(together, 0); err != nil {
		return nil, err
	}
	sums, ok := parseHeader(header, hash, c.ID, c.Size)
	if !ok {
		return nil, errMismatch
	}
	c.Sums = bytes.Clone(sums)
	if first == 0 {
		return c.Sums, checkBlocks(hash, c, first, bufs)
	}
	return c.Sums, readBlocks(f, hash, c, first, bufs)
}

func readBlocks(f vfs.File, hash wire.Hash, c Chunk, first int, bufs [][]byte) error {
	if err := f.ReadV(bufs, headerSize+int64(first)*wire.BlockSize); err != nil {
		return err
	}
	return checkBlocks(hash, c, first, bufs)
}

func checkBlocks(hash wire.Hash, c Chunk, first int, bufs [][]byte) error {
	if last := len(bufs) - 1; last >= 0 {
		bufs[last] = bufs[last][:blockLength(c.Size, first+last)] // without its padding
	}
	var sums [wire.ChunkSize / wire.BlockSize * wire.IDSize]byte
	if !bytes.Equal(hash.AppendSums(sums[:0], bufs), c.Sums[first*wire.IDSize:][:len(bufs)*wire.IDSize]) {
		return errMismatch
	}
	return nil
}

// verify reads a whole file through a small buffer.
func verify(f vfs.File, hash wire.Hash, id wire.ChunkID, size int) error {
	buf := directio.AlignedBlock(wire.BlockSize)
	sums, err := readWithHeader(f, hash, Chunk{ID: id, Size: size}, 0, buf[:headerSize], nil)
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
