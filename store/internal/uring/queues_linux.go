package uring

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The constants and layouts here are those of linux/io_uring.h.
const (
	opReadv = 1

	featureSingleMmap = 1 << 0
	featureFastPoll   = 1 << 5 // not used, but a sign of Linux 5.7 or later

	offsetOfRings   = 0
	offsetOfEntries = 0x10000000
)

type params struct {
	sqEntries, cqEntries uint32
	_                    [3]uint32
	features             uint32
	_                    [4]uint32
	sq                   struct {
		head, tail, _, _, _, _, array uint32
		_                             [3]uint32
	}
	cq struct {
		head, tail, _, _, _, entries uint32
		_                            [4]uint32
	}
}

type submission struct {
	opcode   uint8
	_        [3]byte
	fd       int32
	offset   int64
	address  uint64
	length   uint32
	_        uint32
	userData uint64
	_        [3]uint64
}

type completion struct {
	userData uint64
	result   int32
	_        uint32
}

// queues is the memory that is shared with the kernel.
type queues struct {
	fd       int
	mappings [][]byte

	sqHead, sqTail, cqHead, cqTail *atomic.Uint32
	submissions                    []submission
	completions                    []completion
}

func at[T submission | completion | uint32 | atomic.Uint32](memory []byte, offset uint32) *T {
	return (*T)(unsafe.Pointer(&memory[offset]))
}

// open asks the kernel for queues of that size, which is a power of two.
func (q *queues) open(size int) error {
	var p params
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(size), uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return os.NewSyscallError("io_uring_setup", errno)
	}
	q.fd = int(fd)
	err := q.mapAll(&p)
	if err == nil {
		err = unix.SetNonblock(q.fd, true) // so that Go's poller takes it
	}
	if err != nil {
		q.unmap()
		return errors.Join(err, unix.Close(q.fd))
	}
	return nil
}

func (q *queues) mapAll(p *params) error {
	if p.features&featureSingleMmap == 0 || p.features&featureFastPoll == 0 {
		return errors.New("the kernel is older than Linux 5.7")
	}
	rings, err := q.mapPart(offsetOfRings, max(p.sq.array+4*p.sqEntries, p.cq.entries+uint32(unsafe.Sizeof(completion{}))*p.cqEntries))
	if err != nil {
		return err
	}
	entries, err := q.mapPart(offsetOfEntries, uint32(unsafe.Sizeof(submission{}))*p.sqEntries)
	if err != nil {
		return err
	}
	q.sqHead, q.sqTail = at[atomic.Uint32](rings, p.sq.head), at[atomic.Uint32](rings, p.sq.tail)
	q.cqHead, q.cqTail = at[atomic.Uint32](rings, p.cq.head), at[atomic.Uint32](rings, p.cq.tail)
	q.submissions = unsafe.Slice(at[submission](entries, 0), p.sqEntries)
	q.completions = unsafe.Slice(at[completion](rings, p.cq.entries), p.cqEntries)
	for i := range p.sqEntries { // the kernel finds each entry through this list
		*at[uint32](rings, p.sq.array+4*i) = i
	}
	return nil
}

func (q *queues) mapPart(offset int64, size uint32) ([]byte, error) {
	memory, err := unix.Mmap(q.fd, offset, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	q.mappings = append(q.mappings, memory)
	return memory, nil
}

func (q *queues) unmap() {
	for _, memory := range q.mappings {
		_ = unix.Munmap(memory) // fails only for memory that is not mapped
	}
	q.mappings = nil
}

// push adds s to the submission queue, which has room.
func (q *queues) push(s submission) {
	tail := q.sqTail.Load()
	q.submissions[tail%uint32(len(q.submissions))] = s
	q.sqTail.Store(tail + 1)
}

// unsubmitted returns how many entries the kernel has yet to take.
func (q *queues) unsubmitted() uint32 { return q.sqTail.Load() - q.sqHead.Load() }

// oldest returns the entry that the kernel will take next. No enter may be running.
func (q *queues) oldest() submission {
	return q.submissions[q.sqHead.Load()%uint32(len(q.submissions))]
}

// takeBack removes the newest entry that the kernel has yet to take. No enter may be running.
func (q *queues) takeBack() submission {
	return q.submissions[q.sqTail.Add(^uint32(0))%uint32(len(q.submissions))]
}

// enter has the kernel take up to count entries. It does not wait for them to complete.
func (q *queues) enter(count uint32) unix.Errno {
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(q.fd), uintptr(count), 0, 0, 0, 0)
	return errno
}

// pop takes the oldest completion, if there is one.
func (q *queues) pop() (c completion, ok bool) {
	head := q.cqHead.Load()
	if head == q.cqTail.Load() {
		return c, false
	}
	c = q.completions[head%uint32(len(q.completions))]
	q.cqHead.Store(head + 1)
	return c, true
}
