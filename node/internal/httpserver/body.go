package httpserver

import (
	"bytes"
	"io"

	"github.com/elcache/elcache/wire"
)

// Body returns a write's body and its size, which is -1 if it is not known. A value of up to one
// block is kept on the heap, so for such a value Body first reserves footprint(size) bytes.
func (x *Exchange) Body(footprint func(size int) int) (_ io.Reader, size int64, _ error) {
	size = x.Request.ContentLength
	switch {
	case size > wire.BlockSize:
		return upload{x}, size, nil
	case size >= 0:
		return upload{x}, size, x.Reservation.Await(x.conn.ctx, footprint(int(size)))
	}
	// The size is not known. Read the first block to find out whether the value is small, so that
	// a small one need not wait for a whole chunk's room. A large one keeps that block while it
	// waits, so this is done only while much memory is free.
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
	return io.MultiReader(bytes.NewReader(start), readHook(func() { x.Reservation.Set(0) }), upload{x}), -1, nil
}

// readHook is an empty reader that calls itself when an io.MultiReader reaches it.
type readHook func()

func (m readHook) Read([]byte) (int, error) {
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
