package store

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/elcache/elcache/wire"
)

// Upload describes a stream that is to become a value.
type Upload struct {
	Body io.Reader
	// Size is the length of Body, or -1 if it is not known.
	Size int64
	// Limit refuses a longer value with wire.CodeTooLarge.
	Limit int64
	// Mode is the write mode that Keep stores the chunks in.
	Mode wire.WriteMode
	// Abort is as for NewStage.
	Abort func()
	// Admit, if set, replaces the pool's own limit on concurrent uploads that stay in memory only.
	// It is called before each chunk of such an upload, and waits until the chunk may come.
	Admit func(*Stage) error
	// Keep stores one chunk. The stage is emptied when it returns.
	Keep func(*Stage) error
}

// Split reads an upload and returns its descriptor, without a version. A value of
// up to one block becomes the tail, and a larger one is cut into chunks.
func (p *Pool) Split(ctx context.Context, u Upload) (*wire.Descriptor, error) {
	limit := min(u.Limit, wire.MaxValue)
	if 0 <= u.Size && u.Size <= min(limit, wire.BlockSize) {
		return readTail(u)
	}
	st := p.NewStage(u.Abort)
	defer st.Close()
	// A stream with neither a length nor an Abort is the node's own. Those are few and mostly
	// small, so they do not queue for a slot.
	queues := p.needsSlot(u.Mode, u.Size) && u.Size <= limit && (u.Size >= 0 || u.Abort != nil)
	if queues && u.Admit == nil {
		st.slot = p.openSlot(st.reservation.client)
		defer st.slot.account.Close()
	}
	d := new(wire.Descriptor)
	for int64(d.Size) != u.Size {
		want := int64(wire.ChunkSize)
		if u.Size >= 0 {
			want = min(want, u.Size-int64(d.Size))
		}
		var err error
		if st.slot != nil {
			err = st.slot.growTo(ctx, int64(d.Size)+want, u.Size)
		} else if queues {
			err = u.Admit(st)
		}
		if err != nil {
			return nil, err
		}
		if u.Size <= limit {
			if err := st.Fill(ctx, u.Body, int(want)); err != nil {
				return nil, brokenUpload(err)
			}
		}
		d.Size += uint64(st.length)
		ended := int64(st.length) < want
		switch {
		case max(u.Size, int64(d.Size)) > limit:
			return nil, wire.Errorf(wire.CodeTooLarge, "the value does not fit: there is room for at most %d bytes", limit)
		case ended && u.Size >= 0:
			return nil, brokenUpload(io.ErrUnexpectedEOF)
		case st.length == 0:
		case d.Size <= wire.BlockSize:
			d.Tail = append(d.Tail, st.Slices()[0]...)
		default:
			d.IDs, d.Chunked = d.IDs.Add(st.ID()), d.Size
			if err := u.Keep(st); err != nil {
				return nil, err
			}
		}
		st.Close()
		if ended {
			break
		}
	}
	return d, nil
}

// readTail reads a value that needs no stage, and so waits for none.
func readTail(u Upload) (*wire.Descriptor, error) {
	d := &wire.Descriptor{Size: uint64(u.Size)}
	if u.Size == 0 {
		return d, nil
	}
	d.Tail = make([]byte, u.Size)
	_, err := io.ReadFull(u.Body, d.Tail)
	if err == io.EOF {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, brokenUpload(err)
	}
	return d, nil
}

func brokenUpload(err error) error {
	if _, classed := errors.AsType[wire.Code](err); classed {
		return err
	}
	return fmt.Errorf("%w: the upload broke off: %w", wire.CodeBadRequest, err)
}
