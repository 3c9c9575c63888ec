package client

import (
	"context"
	"io"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/wire"
)

// fetched is the reply to one Get request.
type fetched struct {
	version, size uint64 // of the whole value
	data          []byte
	excerpt       *wire.Descriptor // what came in place of data, if anything
}

// fetcher makes one Get request at a time. Fetchers are pooled, because
// collecting them would be a large part of the cost of a small Get.
type fetcher struct {
	get  wire.Get
	into []byte
	fetched
	filled int // of data; -1 before the first frame

	request  []byte
	head     [wire.GetReplySize]byte
	receiver func(io.Reader, int) (bool, error) // receive, bound once
}

// fetch makes a Get request, which is cut short if it goes on the shared connection.
// The data goes to into if that is long enough, and always into memory, so that
// no caller's slowness can hold up a connection.
func (c *Client) fetch(ctx context.Context, get wire.Get, into []byte, size route.Size) (fetched, error) {
	f, ok := c.fetchers.Get().(*fetcher)
	if !ok {
		f = new(fetcher)
		f.receiver = f.receive
	}
	err := c.router.Do(ctx, route.Request{Point: wire.KeyPoint(get.Key), Size: size}, func(link route.Link) error {
		f.get = get
		if link.Shared {
			f.get.Length = min(get.Length, route.SmallBytes)
		}
		f.into, f.fetched, f.filled, f.request = into, fetched{}, -1, f.get.Append(f.request[:0])
		return link.Stream(ctx, wire.TypeGet, [][]byte{f.request}, f.receiver)
	})
	reply := f.fetched
	f.into, f.fetched = nil, fetched{}
	c.fetchers.Put(f)
	return reply, err
}

func (f *fetcher) receive(body io.Reader, length int) (more bool, err error) {
	length -= len(f.head)
	if length < 0 {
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

// begin makes room for the data that the first frame says will come.
func (f *fetcher) begin(reply wire.GetReply) error {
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

func (f *fetcher) describe(body io.Reader, length int) error {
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
