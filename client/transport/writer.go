package transport

import (
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	maxCopied = 16 << 10 // a longer payload is sent from where it lies
	maxBatch  = 64 << 10
)

// writer is the state of a connection's writing goroutine.
type writer struct {
	*Conn
	written int64 // bytes that the socket has taken

	// The write under way: either copies of small calls, or one large call.
	buf     []byte
	large   *call
	oneWays []uint32    // IDs of the calls that this write finishes
	parts   [][]byte    // backs unsent
	unsent  net.Buffers // shrinks as it is written
}

func (w *writer) loop() error {
	for {
		<-w.wake
		// Callers tend to wake together, after one read of many replies.
		// Letting them run first puts their requests into one write.
		runtime.Gosched()
		for {
			if err := w.take(); err != nil {
				return err
			}
			if len(w.unsent) == 0 {
				break
			}
			err := w.flush()
			w.finishWrite(err == nil)
			if err != nil {
				return err
			}
		}
	}
}

// take moves calls from the queue into the next write.
func (w *writer) take() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return w.err
	}
	buf, taken := w.batch[:0], 0
	for _, k := range w.queue {
		large := k.length > maxCopied
		if w.inFlight.full() || len(buf) >= maxBatch || (large && taken > 0) {
			break
		}
		taken++
		w.inFlight.add(k)
		k.state, k.start = sent, w.written+int64(len(buf))
		if k.oneWay {
			w.oneWays = append(w.oneWays, k.id)
		}
		buf = wire.Header{Type: k.typ, Length: uint32(k.length), ID: k.id}.Append(buf)
		if large {
			w.large, k.beingWritten = k, true
			break
		}
		for _, part := range k.payload {
			buf = append(buf, part...)
		}
	}
	if taken == 0 {
		return nil
	}
	w.queue = slices.Delete(w.queue, 0, taken)
	w.buf, w.parts = buf, append(w.parts[:0], buf)
	if w.large != nil {
		w.parts = append(w.parts, w.large.payload...)
	}
	w.unsent = w.parts
	return nil
}

// flush writes all of unsent.
func (w *writer) flush() error {
	for progress := time.Now(); len(w.unsent) > 0; {
		// A write shows its progress only by returning, so it gets a fraction
		// of the stall timeout at a time. The deadline is set before callerWaiting
		// is read, so that it cannot undo a caller's interruption.
		_ = w.socket.SetWriteDeadline(time.Now().Add(w.stall / 4))
		if w.large != nil && w.large.callerWaiting.Load() {
			w.releasePayload()
			continue
		}
		n, err := w.writeUnsent()
		w.written += n
		switch {
		case err == nil:
			return nil
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		case n > 0:
			progress = time.Now()
		case time.Since(progress) >= w.stall:
			return fmt.Errorf("the node took no bytes for %v: %w", w.stall, os.ErrDeadlineExceeded)
		}
	}
	return nil
}

// buffersWriter is a socket with a way of its own to write a large payload.
type buffersWriter interface {
	WriteBuffers(*net.Buffers) (int64, error)
}

func (w *writer) writeUnsent() (int64, error) {
	if socket, ok := w.socket.(buffersWriter); ok && w.large != nil {
		return socket.WriteBuffers(&w.unsent)
	}
	return w.unsent.WriteTo(w.socket)
}

// releasePayload gives a large call's payload back to a caller who wants to return. A frame
// that has begun must be completed, so the rest of it is copied.
func (w *writer) releasePayload() {
	k := w.large
	begun := w.written > k.start
	if begun {
		w.unsent = net.Buffers{slices.Concat(w.unsent...)}
	} else {
		w.unsent = nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !begun {
		k.dropped = true
		if s := w.inFlight.find(k.id); s != nil {
			w.inFlight.remove(s)
		}
	}
	w.returnPayload()
}

func (w *writer) returnPayload() {
	clear(w.parts)
	if w.large != nil {
		w.large.beingWritten, w.large = false, nil
		w.writeDone.Broadcast()
	}
}

// finishWrite releases the buffers of a write, and finishes its one-way calls if it succeeded.
func (w *writer) finishWrite(written bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.returnPayload()
	for _, id := range w.oneWays {
		if s := w.inFlight.find(id); s != nil && written {
			if s.call != nil {
				s.call.finish(nil)
			}
			w.inFlight.remove(s)
		}
	}
	w.batch, w.buf, w.unsent, w.oneWays = w.buf, nil, nil, w.oneWays[:0]
}
