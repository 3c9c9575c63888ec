package store

import (
	"bytes"
	"testing"

	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

func TestADownloadIsReadWhileItArrivesInAnyOrder(t *testing.T) {
	const block, size = wire.BlockSize, 4*wire.BlockSize + 100
	r, data := newRig(t, Options{Memory: 8 * mib}), content(1, size)
	pool := r.key("k").pool
	d := pool.NewDownload(size)
	_, more := d.Arrived(2, 1)
	r.must(d.Fill(r.ctx, bytes.NewReader(data[2*block:]), 2*block, size))
	<-more
	if sums, _ := d.Arrived(1, 4); sums != nil {
		t.Error("a block is there before it has come")
	}
	var early memory.Pinned
	defer early.Release(r.arena)
	d.pin(2*block+5, size, &early)

	// Another store takes the same blocks, and checks them.
	sums, _ := d.Arrived(2, 9)
	for _, c := range []struct {
		sent []byte
		good bool
	}{{data[2*block:], true}, {data[2*block : size-1], false}, {data[block:], false}} {
		st := pool.NewStage(nil)
		if err := st.FillArrived(r.ctx, bytes.NewReader(c.sent), Need{Size: size, First: 2}, sums); (err == nil) != c.good {
			t.Errorf("%d bytes from a peer give the error %v", len(c.sent), err)
		}
		st.Close()
	}

	r.must(d.Fill(r.ctx, bytes.NewReader(data), 0, 2*block))
	if sums, _ := d.Arrived(1, 1); sums != nil {
		t.Error("the last block can be read before the chunk is checked")
	}
	st := d.Finish()
	if st.ID() != r.opts.Hash.ID(data) || !bytes.Equal(bytes.Join(st.Slices(), nil), data) {
		t.Errorf("the stage has %d other bytes, with the ID %v", st.Len(), st.ID())
	}
	st.Close()
	if got := bytes.Join(early.Slices(nil, r.arena), nil); !bytes.Equal(got, data[2*block+5:]) {
		t.Errorf("the early reader has %s", brief(got))
	}
}
