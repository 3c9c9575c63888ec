package server

import (
	"bufio"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

const (
	readBuffer = 8 << 10
	// mediumFrame holds any frame with up to a block of data. A larger Put, and
	// a PutChunk, goes from the socket straight into blocks.
	mediumFrame = wire.HeaderSize + wire.MaxPayload - wire.ChunkSize + wire.MaxKey
	// stackCost is the memory that is charged for one goroutine.
	stackCost    = 12 << 10
	detachedCost = readBuffer + stackCost

	// A detached connection returns to a loop after reattachAfterReads reads in a row that a loop
	// could have handled, or after reattachAfterIdle without input. While memory is short, it
	// returns as soon as it is between frames.
	reattachAfterReads = 128
	reattachAfterIdle  = time.Second
	// manySlowReads is how many reads of chunks or of the disk take a connection off its loop, and
	// keep it off if they come within reattachAfterReads.
	manySlowReads = 8
)

// input is the socket as the detached reader sees it.
type input struct {
	c             *conn
	file          *os.File
	unread        []byte // what the loop had read already
	charged       int    // bytes charged for unread
	timeout       time.Duration
	betweenFrames bool        // a silent client is then not stalled
	pace          budget.Pace // of the present frame
}

func (in *input) Read(p []byte) (n int, err error) {
	if len(in.unread) > 0 {
		n = copy(p, in.unread)
		in.unread = in.unread[n:]
		if len(in.unread) == 0 {
			in.c.account.ChargeBuffers(-in.charged)
			in.unread = nil
		}
		return n, nil
	}
	return in.await(func() (int, error) { return in.file.Read(p) })
}

// await runs a read of the socket under the current timeout. Only a wait within a frame counts as
// the client stalling.
func (in *input) await(read func() (int, error)) (int, error) {
	if err := in.file.SetReadDeadline(time.Now().Add(in.timeout)); err != nil {
		return 0, err
	}
	if in.betweenFrames {
		in.c.account.Moved()
		defer in.c.account.Moved()
		return read()
	}
	return in.pace.Read(in.c.account.Client, read)
}

// readDetached reads the connection until it ends or can go back to a loop. The loop has already
// charged the account for detachedCost and for unread.
func (c *conn) readDetached(unread []byte) {
	file, _, err := c.pollable()
	if err == nil {
		err = c.readFrames(&input{c: c, file: file, unread: unread, charged: len(unread)})
	}
	c.account.ChargeBuffers(-detachedCost)
	if err == nil {
		err = c.reattach(file)
	}
	if err != nil {
		c.endOfInput()
	}
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		c.abortWith(err)
	}
}

// prefersGoroutine reports whether c has lately made so many reads of chunks or of the disk that a
// goroutine should read it, and memory allows that. It then starts a new count.
//
// Those reads run on goroutines that wait in Go's poller. A loop that goes back to sleep after each
// request keeps its processor from them, until the runtime's monitor wakes and takes it away.
func (c *conn) prefersGoroutine() bool {
	if c.slowReads.Load() < manySlowReads {
		return false
	}
	c.slowReads.Store(0)
	return c.s.Governor.Budget.Connections.HalfFree(detachedCost)
}

// reattach gives the connection back to a loop, which gets a descriptor of its own.
func (c *conn) reattach(file *os.File) error {
	nc, err := net.FileConn(file)
	if err != nil {
		return err
	}
	c.refs.Add(1)
	return c.s.enroll(c, nc)
}

// readFrames handles frames until the connection fails, or until it should return to a loop. In
// that case it returns nil, and no input is buffered.
func (c *conn) readFrames(in *input) error {
	r := bufio.NewReaderSize(in, readBuffer)
	for smallReads := 0; ; smallReads++ {
		buffered, _ := r.Peek(r.Buffered()) // cannot fail, nor can the Discard
		rest, waited, err := c.consumeAll(buffered)
		_, _ = r.Discard(len(buffered) - len(rest))
		if errors.Is(err, errUnframed) {
			return errors.Join(err, c.closeGently(in))
		}
		if errors.Is(err, errRelay) {
			return c.relay(in, rest)
		}
		if err != nil {
			return err
		}
		size, idle := frameSize(rest), len(rest)+len(in.unread) == 0
		if waited || size > maxCarry || (smallReads >= reattachAfterReads && c.prefersGoroutine()) {
			smallReads = 0
		}
		in.timeout, in.betweenFrames, in.pace = c.s.StallTimeout, false, budget.Pace{}
		switch {
		case size > readBuffer:
			err = c.readLarge(r, in)
		case !idle:
			_, err = r.Peek(len(rest) + 1)
		case smallReads >= reattachAfterReads || c.s.Governor.LowOnMemory():
			return nil
		default:
			in.timeout, in.betweenFrames = reattachAfterIdle, true
			_, err = r.Peek(1)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				return nil
			}
		}
		if err != nil {
			return err
		}
	}
}

var (
	errUnframed = errors.New("the input cannot be framed")
	// readFrames acts on errRelay by starting the relay. It reaches the log only from readLarge,
	// which is what its text describes.
	errRelay = errors.New("a Relay frame is too long for an address")
)

// consumeAll is consume for a goroutine: it handles every whole frame in data, and waits wherever
// a loop could not.
func (c *conn) consumeAll(data []byte) (rest []byte, waited bool, err error) {
	for rest = data; len(rest) > 0 && err == nil; waited = true {
		b := c.s.beginBatch(time.Now())
		var why stopReason
		rest, why = c.consume(b, rest)
		c.finishBatch(b)
		c.s.endBatch(b)
		switch why {
		case needInput:
			return rest, waited, nil
		case needWorker:
			err = c.awaitWorker()
		case needSent:
			err = c.awaitSent()
		case needRelay:
			err = errRelay
		case unframed:
			err = errUnframed
		default:
			err = net.ErrClosed
		}
		if why == unframed {
			c.sendError(unframedID(rest))
		}
	}
	return rest, waited, err
}

// unframedID returns the request ID, if there is one, and the fault of a bad header.
func unframedID(data []byte) (uint32, error) {
	var h wire.Header
	var padded [wire.HeaderSize]byte
	copy(padded[:], data)
	err := h.Parse(padded[:])
	return h.ID, err
}

// closeGently lets the replies out before the socket closes. Closing with unread
// input would send a reset, which could overtake them.
func (c *conn) closeGently(in *input) error {
	for c.workers.Load() > 0 {
		select {
		case <-c.workerDone:
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
	if err := c.awaitSent(); err != nil {
		return err
	}
	if err := unix.Shutdown(c.fd, unix.SHUT_WR); err != nil {
		return err
	}
	if err := in.file.SetReadDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	_, err := io.CopyN(io.Discard, in.file, 2*wire.MaxPayload)
	return errors.Join(err, io.EOF)
}

// readLarge handles one frame that does not fit in r's buffer.
func (c *conn) readLarge(r *bufio.Reader, in *input) error {
	head, _ := r.Peek(wire.HeaderSize) // buffered, and known to be valid
	var h wire.Header
	if err := h.Parse(head); err != nil {
		return err
	}
	size := wire.HeaderSize + int(h.Length)
	if _, err := c.permitType(h.Type); err != nil && c.replies == nil {
		c.logOutcome(c.newEntry(h, nil, time.Now()), err)
		c.sendError(h.ID, err)
		_, err = r.Discard(size)
		return errors.Join(err, c.awaitSent())
	}
	if c.replies == nil && (h.Type == wire.TypePutChunk || (h.Type == wire.TypePut && size > mediumFrame)) {
		defer c.s.Transfers.Begin().End()
		return c.readUpload(r, in, h)
	}
	charge, err := c.reserveFrame(h.Type)
	if err != nil {
		return err
	}
	defer charge(-mediumFrame)
	grown := 0
	defer func() { c.account.ChargeBuffers(-grown) }()
	first := c.s.frames.Get().(*[mediumFrame]byte)
	defer c.s.frames.Put(first)
	// The buffer grows with the bytes that have arrived, so a header alone cannot take megabytes.
	// Growing does not wait for memory, because frames that waited while they kept their first
	// parts could deadlock.
	frame := first[:0]
	for len(frame) < size {
		if len(frame) == cap(frame) {
			room := min(4*len(frame), size)
			if err := c.chargeOrShed(room); err != nil {
				return err
			}
			frame, grown = append(make([]byte, 0, room), frame...), grown+room
		}
		n, err := r.Read(frame[len(frame):min(cap(frame), size)])
		frame = frame[:len(frame)+n]
		if err != nil {
			return err
		}
	}
	_, _, err = c.consumeAll(frame)
	return err
}

// reserveFrame reserves mediumFrame bytes, and returns the function with which to give them back.
// A frame from a peer never waits for memory, because the requests that have the memory may be
// waiting for that very frame.
func (c *conn) reserveFrame(t wire.Type) (charge func(int), _ error) {
	if c.replies != nil || t == wire.TypeGossipPush || peer.Owns(t) {
		return c.account.ChargeBuffers, c.chargeOrShed(mediumFrame)
	}
	// Wait for earlier requests first, or this frame could take the memory that they are waiting
	// for.
	if err := c.awaitWorker(); err != nil {
		return nil, err
	}
	return c.account.Charge, c.account.Reserve(c.ctx, mediumFrame)
}

// chargeOrShed charges for memory that cannot be waited for. If there is none, the connection is
// closed.
func (c *conn) chargeOrShed(bytes int) error {
	if !c.account.ChargeBuffersOrShed(bytes) {
		return net.ErrClosed
	}
	return nil
}
