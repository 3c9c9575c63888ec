package store

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/elcache/elcache/wire"
)

// blockSums hashes one block at a time, and so without vector instructions.
func blockSums(data []byte) (sums wire.IDs) {
	for block := range slices.Chunk(data, wire.BlockSize) {
		sums = sums.Add(wire.HashFarm.Sum(block))
	}
	return sums
}

func TestHashingInBatchesGivesTheSameIDs(t *testing.T) {
	t.Parallel()
	const batch = wire.HashBatch * wire.BlockSize
	r := newRig(t, Options{Memory: 16 * mib})
	for _, size := range []int{1, 3 * wire.BlockSize, batch - 1, batch, batch + 1, 2*batch + 5*wire.BlockSize + 7, wire.ChunkSize} {
		data := content(size, size)
		want := wire.HashFarm.Sum(blockSums(data))
		if got := wire.HashFarm.ID(data); got != want {
			t.Errorf("%d bytes have the ID %v", size, got)
		}
		for _, limit := range []int{size, wire.ChunkSize} {
			for _, wrap := range []func(io.Reader) io.Reader{iotest.HalfReader, iotest.DataErrReader} {
				st := r.Pool(nil).NewStage(nil)
				r.must(st.Fill(r.ctx, wrap(bytes.NewReader(data)), limit))
				if st.ID() != want || st.Len() != size {
					t.Errorf("%d bytes of at most %d are staged as %d with the ID %v", size, limit, st.Len(), st.ID())
				}
				st.Close()
			}
		}
	}
}

func TestEveryBlockOfABatchFromAPeerIsChecked(t *testing.T) {
	t.Parallel()
	const size = (wire.HashBatch+3)*wire.BlockSize + 100
	r, data := newRig(t, Options{Memory: 16 * mib}), content(1, size)
	sums := blockSums(data)
	for block := range wire.Blocks(size) {
		reply := slices.Concat(binary.BigEndian.AppendUint32(nil, size), sums, data)
		reply[4+len(sums)+block*wire.BlockSize+50] ^= 1
		st := r.Pool(nil).NewStage(nil)
		if st.FillPart(r.ctx, bytes.NewReader(reply), len(reply), wire.HashFarm.Sum(sums), 0) == nil {
			t.Errorf("damage to block %d was accepted", block)
		}
		st.Close()
	}
}
