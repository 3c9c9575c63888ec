// Package replication is the protocol that keeps descriptors current on their
// owners: membership, writes, reads, hints, catch-up, handoff and repair.
// docs/design/consistency.md explains it. Chunks stay outside, since any copy of one is
// current.
//
// It is a state machine. Requests, frames, the time and the store's results go in;
// frames, store operations and replies come out, through the interfaces in ports.go.
// It starts no goroutine, never waits, reads no clock of its own and never depends on
// the order of a map, so package cluster can drive it with sockets and package
// simulator with a seeded queue of events.
//
// # The invariant
//
// A descriptor that a node serves is no older than the last acknowledged write to
// its key. For each write, every member is in one of four positions:
//
//   - It applies the write before the acknowledgement (write.go).
//   - It has failed, and reads a hint before it serves again (hints.go, catchup.go).
//   - It is stalled, and its lease has run out (membership.go).
//   - It does not own the key, and discards its copy should it own it again (fence.go).
//
// # Phases
//
//	     start
//	       |
//	       v        all live members'        all members have
//	+-> CatchingUp --- hints are read --> Joining -- offered --> Active
//	|      ^                                                       | drain
//	|      | a stall, or a verdict that                            v
//	|      | it has failed                                      Leaving
//	|      +------- from any live phase                            | handed over
//	|                      |                                       v
//	| can dial, and        | cannot dial,                        Left
//	| is dialled           | or be dialled
//	+------ Isolated <-----+                  SIGTERM leads from any phase to Stopped.
//
// # Concurrency
//
// The work is split so that no request waits for a change of members.
//
//   - The control plane is all that Step runs. One goroutine at a time calls Step, so
//     its state has no lock, and others reach it through post.
//   - Reads and writes run in shards, chosen by the key's hash, on the goroutine
//     that brings their next input. They see the control plane through an immutable View.
//
// The lock order is: a shard, then a link, the hints, the latest versions or the store.
// A request's bytes belong to its caller, and an operation copies them when it parks.
package replication
