package httpapi

import (
	"bytes"
	"context"
	"io"
	"sync"
	"time"

	"github.com/elcache/elcache/wire"
)

// maxPeeking bounds the uploads that hold their first block on the heap, where a
// large one keeps it until its chunk has room.
const maxPeeking = 16

// peekWait outlasts a rush of small uploads. After it, the places are taken by large ones.
const peekWait = 250 * time.Millisecond

// body returns a write's body and its size, or -1, once there is heap for a tail.
// done must be called in the end.
func (x *exchange) body() (_ io.Reader, size int64, done func(), _ error) {
	ctx, size, done := x.conn.ctx, x.r.ContentLength, func() {}
	switch {
	case size > wire.BlockSize:
		return upload{x}, size, done, nil
	case size >= 0:
		return upload{x}, size, done, x.held.Await(ctx, x.Coordinator.Footprint(int(size)))
	}
	// A small value must not wait for a whole chunk's room, so its size is found first.
	if err := x.held.Await(ctx, 2*wire.BlockSize); err != nil {
		return nil, 0, done, err
	}
	brief, cancel := context.WithTimeout(ctx, peekWait)
	defer cancel()
	if x.peeking.Acquire(brief, 1) != nil {
		x.held.Set(0)
		return upload{x}, -1, done, nil
	}
	done = sync.OnceFunc(func() { x.peeking.Release(1) })
	start, err := io.ReadAll(io.LimitReader(upload{x}, wire.BlockSize+1))
	switch {
	case err != nil:
		return nil, 0, done, wire.Errorf(wire.CodeBadRequest, "the upload broke off: %v", err)
	case len(start) <= wire.BlockSize:
		x.held.Set(2 * len(start))
		done()
		return bytes.NewReader(start), int64(len(start)), done, nil
	}
	x.held.Set(cap(start))
	passed := milestone(func() { x.held.Set(0); done() })
	return io.MultiReader(bytes.NewReader(start), passed, upload{x}), -1, done, nil
}

// milestone is an empty reader that is called when reading gets to it.
type milestone func()

func (m milestone) Read([]byte) (int, error) {
	m()
	return 0, io.EOF
}

// upload reads a request's body under the stall timeout.
type upload struct {
	x *exchange
}

func (u upload) Read(p []byte) (int, error) {
	c := u.x.conn
	c.allowRead(c.s.StallTimeout)
	c.account.Moved()
	c.account.Await()
	n, err := u.x.r.Body.Read(p)
	c.account.Awaited(n)
	return n, err
}
