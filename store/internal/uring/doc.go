// Package uring reads files through Linux's io_uring.
//
// A plain read of a disk blocks a thread, and Go takes tens of microseconds to give
// that thread's processor to another. A read through a Ring parks only its goroutine,
// and reads that begin together reach the kernel, and the device, in one system call.
//
// The kernel writes to a read's buffers until the read has completed, so ReadV
// never returns before that, however long the disk takes. Callers that must be
// able to give up run it on a goroutine of their own.
//
// Ring.mu guards both queues, and is never held across a system call.
package uring

import "errors"

// ErrNotRead means that the ring did not take a read, or dropped it. The caller
// should make a plain one.
var ErrNotRead = errors.New("io_uring did not make the read")
