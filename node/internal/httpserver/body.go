package httpserver

import (
	"bytes"
	"io"

	"github.com/elcache/elcache/wire"
)

// Body returns a write's body and its size, or -1, once there is heap for a tail.
// footprint gives the heap that a put of a tail of some size takes.
func (x *Exchange) Body(footprint func(size int) int) (_ io.Reader, size int64, _ error) {
	size = x.Request.ContentLength
	switch {
	case size > wire.BlockSize:
		return upload{x}, size, nil
	case size >= 0:
		return upload{x}, size, x.Reservation.Await(x.conn.ctx, footprint(int(size)))
	}
	// A small value should not wait for a whole chunk's room, so its size is found first. A
	// large one keeps that block while it waits, so only memory that is plentiful is used.
	const peekCost = 3 * wire.BlockSize
	if !x.conn.s.Governor.Budget.Requests.HalfFree(peekCost) || !x.Reservation.Try(peekCost) {
		return upload{x}, -1, nil
	}
	start, err := io.ReadAll(io.LimitReader(upload{x}, wire.BlockSize+1))
	switch {
	case err != nil:
		return nil, 0, wire.Errorf(wire.CodeBadRequest, "the upload broke off: %v", err)
	case len(start) <= wire.BlockSize:
		x.Reservation.Set(cap(start) + footprint(len(start)))
		return bytes.NewReader(start), int64(len(start)), nil
	}
	x.Reservation.Set(cap(start))
	return io.MultiReader(bytes.NewReader(start), milestone(func() { x.Reservation.Set(0) }), upload{x}), -1, nil
}

// milestone is an empty reader that is called when reading gets to it.
type milestone func()

func (m milestone) Read([]byte) (int, error) {
	m()
	return 0, io.EOF
}

// RawBody returns the body for a caller that counts the memory that it reads it into.
func (x *Exchange) RawBody() io.Reader { return upload{x} }

// upload reads a request's body under the stall timeout.
type upload struct {
	x *Exchange
}

func (u upload) Read(p []byte) (int, error) {
	c := u.x.conn
	c.allowRead(c.s.StallTimeout)
	n, err := u.x.pace.Read(c.account.Client, func() (int, error) { return u.x.Request.Body.Read(p) })
	u.x.received += int64(n)
	return n, err
}
