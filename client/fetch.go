package client

import (
	"context"
	"io"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// fetch is one Get request and its reply. The reply always goes into memory,
// so that no caller's slowness can hold up a connection.
type fetch struct {
	get  wire.Get
	into []byte // the buffer for the data, used if it is long enough

	version, size uint64 // of the whole value
	data          []byte
	excerpt       *wire.Descriptor // what came in place of data, if anything

	filled int // of data; -1 before the first frame
	head   [wire.GetReplySize]byte
}

// run makes the request. One of unknown size may be cut short of get.Length.
func (f *fetch) run(ctx context.Context, router *route.Router, size route.Size) error {
	return router.Do(ctx, route.Request{Point: wire.KeyPoint(f.get.Key), Size: size}, func(link route.Link) error {
		if link.Shared {
			f.get.Length = min(f.get.Length, route.SmallBytes)
		}
		f.data, f.excerpt, f.filled = nil, nil, -1
		return link.Stream(ctx, wire.TypeGet, [][]byte{f.get.Append(scratch(f.get.Key))}, f.receive)
	})
}

func (f *fetch) receive(body io.Reader, length int) (more bool, err error) {
	if length -= len(f.head); length < 0 {
		return false, badReply("a frame is too short")
	}
	if _, err := io.ReadFull(body, f.head[:]); err != nil {
		return false, err
	}
	var reply wire.GetReply
	if err := reply.Parse(f.head[:]); err != nil {
		return false, err
	}
	if f.filled < 0 {
		if err := f.begin(reply); err != nil {
			return false, err
		}
		if reply.Described {
			return false, f.describe(body, length)
		}
	}
	end := f.filled + length
	if reply.Version != f.version || reply.Described || end > len(f.data) || (!reply.More && end < len(f.data)) {
		return false, badReply("its frames do not add up to the range of one version")
	}
	_, err = io.ReadFull(body, f.data[f.filled:end])
	f.filled = end
	return reply.More, err
}

// begin makes room for the data that the first frame announces.
func (f *fetch) begin(reply wire.GetReply) error {
	start, end, err := f.get.Cut(reply.Size)
	if err != nil || (f.get.Version != 0 && reply.Version != f.get.Version) || (reply.Described && !f.get.Brief) {
		return badReply("it does not answer the request")
	}
	f.version, f.size, f.filled = reply.Version, reply.Size, 0
	if !reply.Described {
		f.data = sized(f.into, end-start)
	}
	return nil
}

func (f *fetch) describe(body io.Reader, length int) error {
	encoded := make([]byte, length)
	if _, err := io.ReadFull(body, encoded); err != nil {
		return err
	}
	f.excerpt = new(wire.Descriptor)
	if err := f.excerpt.Parse(encoded); err != nil {
		return badReply(err.Error())
	}
	return nil
}

// sized returns the first n bytes of buf, or a new buffer if it has too few.
func sized(buf []byte, n uint64) []byte {
	if buf == nil || uint64(len(buf)) < n {
		return make([]byte, n)
	}
	return buf[:n]
}
