package uring

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// depth is the most reads in flight. Neither queue can overflow, since each has that much room.
const depth = 128

// yourTurn, in place of a result, tells a read that is still queued to submit the queue.
const yourTurn = math.MinInt32

// Ring is one io_uring. It is safe for concurrent use.
type Ring struct {
	file   *os.File // the ring's descriptor under Go's poller
	reaped chan struct{}
	reads  [depth]read

	mu         sync.Mutex
	queues     queues
	idle       []*read
	submitting bool // a goroutine will submit whatever is queued
	closed     bool
}

// read is the state of one call of ReadV.
type read struct {
	number  uint64       // in Ring.reads
	vectors []unix.Iovec // these also keep the buffers alive
	result  chan int32   // a count of bytes, a negative errno, or yourTurn
}

// New returns a ring, or says why the system refuses one. Containers often do.
func New() (*Ring, error) {
	r := &Ring{reaped: make(chan struct{})}
	if err := r.queues.open(depth); err != nil {
		return nil, err
	}
	r.file = os.NewFile(uintptr(r.queues.fd), "io_uring")
	raw, err := r.file.SyscallConn()
	if err == nil {
		err = r.file.SetReadDeadline(time.Time{}) // fails if the poller has not taken it
	}
	if errno := r.queues.enter(0); errno != 0 { // a filter may allow one call and not the other
		err = os.NewSyscallError("io_uring_enter", errno)
	}
	if err != nil {
		r.queues.unmap()
		return nil, fmt.Errorf("io_uring: %w", errors.Join(err, r.file.Close()))
	}
	for i := range r.reads {
		r.reads[i] = read{number: uint64(i), result: make(chan int32, 1)}
		r.idle = append(r.idle, &r.reads[i])
	}
	go func() {
		defer close(r.reaped)
		_ = raw.Read(func(uintptr) bool { r.reap(); return false }) // it ends when the file is closed
	}()
	return r, nil
}

// ReadV is preadv. It returns ErrNotRead if the ring is full or closed, or cannot make this read.
func (r *Ring) ReadV(fd int, bufs [][]byte, offset int64) (int, error) {
	op, submitter := r.begin(fd, bufs, offset)
	if op == nil {
		return 0, ErrNotRead
	}
	if submitter {
		runtime.Gosched() // goroutines that are ready to run add their reads first
		r.submit(r.queues.unsubmitted())
	}
	return r.await(op)
}

// await returns the outcome of a queued read, and submits the queue if that falls to it.
func (r *Ring) await(op *read) (int, error) {
	result := <-op.result
	for result == yourTurn {
		r.submit(r.queues.unsubmitted())
		result = <-op.result
	}
	r.end(op)
	if result >= 0 {
		return int(result), nil
	}
	switch errno := unix.Errno(-result); errno {
	case unix.ECANCELED, unix.EAGAIN, unix.EINTR: // for example, the thread that submitted it has ended
		return 0, ErrNotRead
	case unix.ENOMEM, unix.EOPNOTSUPP, unix.EINVAL: // these may be about io_uring, and not about the disk
		return 0, ErrNotRead
	default:
		return 0, errno
	}
}

// begin queues a read, and reports whether the caller has to submit it.
func (r *Ring) begin(fd int, bufs [][]byte, offset int64) (op *read, submitter bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || len(r.idle) == 0 {
		return nil, false
	}
	op, r.idle = r.idle[len(r.idle)-1], r.idle[:len(r.idle)-1]
	for _, b := range bufs {
		v := unix.Iovec{Base: unsafe.SliceData(b)}
		v.SetLen(len(b))
		op.vectors = append(op.vectors, v)
	}
	r.queues.push(submission{
		opcode: opReadv, fd: int32(fd), offset: offset, userData: op.number,
		address: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(op.vectors)))), length: uint32(len(op.vectors)),
	})
	submitter, r.submitting = !r.submitting, true
	return op, submitter
}

// submit hands the kernel the oldest count reads. If it refuses, all that are queued are cancelled.
//
// Reads that were queued meanwhile are left to the oldest of them. On a busy ring there are always
// some, so a caller that went on would not return, and its disk would seem to hang.
func (r *Ring) submit(count uint32) {
	errno := r.queues.enter(count)
	r.mu.Lock()
	defer r.mu.Unlock()
	for errno != 0 && r.queues.unsubmitted() > 0 {
		r.reads[r.queues.takeBack().userData].result <- -int32(unix.ECANCELED)
	}
	r.deliver() // reads of the page cache are complete already
	r.submitting = r.queues.unsubmitted() > 0
	if r.submitting {
		r.reads[r.queues.oldest().userData].result <- yourTurn
	}
}

func (r *Ring) reap() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.deliver()
}

func (r *Ring) deliver() {
	for c, ok := r.queues.pop(); ok; c, ok = r.queues.pop() {
		r.reads[c.userData].result <- c.result
	}
}

func (r *Ring) end(op *read) {
	r.mu.Lock()
	clear(op.vectors)
	op.vectors = op.vectors[:0]
	r.idle = append(r.idle, op)
	last := r.closed && len(r.idle) == depth
	r.mu.Unlock()
	if last {
		r.release()
	}
}

// Close frees the ring. It does not wait for reads that hang: the last of them frees it then.
func (r *Ring) Close() {
	r.mu.Lock()
	last := !r.closed && len(r.idle) == depth
	r.closed = true
	r.mu.Unlock()
	if last {
		r.release()
	}
}

func (r *Ring) release() {
	_ = r.file.Close() // nothing is in flight, so there is nothing to report
	<-r.reaped
	r.queues.unmap()
}
