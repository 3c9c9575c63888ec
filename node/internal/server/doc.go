// Package server serves ELCA, the binary protocol, on TCP and Unix sockets. It also reads
// the replies on the streams that this node has dialled to its peers.
//
// Read loop.go first, then batch.go and handle.go: a small hit passes through only those.
//
// # Who reads a connection
//
// A connection has exactly one reader at a time. Normally that is a gnet event loop, which
// handles small frames without allocating. A loop must never wait, and gnet cannot stop
// reading a socket. So when a frame is large, or the connection has to wait for memory or for
// its client, the loop detaches it. A goroutine then reads it (detached.go), and slows the
// client down simply by not reading. A connection that keeps reading chunks or the disk is
// detached too, for speed. The goroutine gives it back to a loop later.
//
// # Where a request runs
//
//   - A small read or write that needs no wait completes in the reader (handle.go). The
//     replies to all the frames of one read form a batch, and leave in one write.
//   - One that waits for a peer or the disk is parked: it has no goroutine, and package
//     replication calls it back with the result (parked.go).
//   - Everything else, and all that moves chunks, runs on a worker goroutine (worker.go).
//
// # Invariants
//
//   - Requests for one key on one connection take effect in the order sent (order.go).
//     Replies may leave in any order.
//   - Frames are never interleaved, and nothing follows a frame that was cut off (output.go).
//     Replies go straight to the socket, because gnet's own buffers have no bound.
//   - All memory that a connection uses is charged to its governor.Account.
//   - A panic closes only the connection that caused it.
//
// # Buffers
//
// A frame's payload points into the reader's buffer, and is valid only until handle returns.
// Whatever outlives that call copies what it needs. conn.send keeps none of its arguments.
//
// # Locks
//
// Done runs under a lock of package replication, and takes conn.finishedMu and then
// order.keysMu. conn.pendingMu is taken before conn.mu, and Server.enrolling before Server.mu.
// None of a connection's mutexes is held while waiting for the client. Only its write lock,
// which is a channel so that a wait for it can be cancelled, is held for that long.
package server
