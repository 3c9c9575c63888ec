// Package replication keeps each key's descriptor current on the nodes that own the key.
// It has the cluster's membership, reads and writes, hints, catch-up and handoff. A value's
// chunks are not its concern: they are named by their content, so any copy is current.
//
// Read docs/design/consistency.md first, which explains the protocol with examples.
//
// # The design
//
// As in Dynamo, a key's owners are the first few members that follow it on a ring, and a
// member that is down is owed hints. But there are no quorums. The first owner, the key's
// leader, orders its writes and waits for all live owners, so a read needs only one owner.
// There is no consensus on the members either. Instead, each write carries a digest of the
// leader's view of them, and an owner whose own digest differs refuses it.
//
// The package is a state machine. Requests, frames, the time and the store's results go in.
// Frames, store operations and replies come out, through the interfaces in ports.go. It
// starts no goroutine, never waits, reads no clock of its own and never depends on the order
// of a map. So package cluster can drive it with sockets, and package simulator with a seeded
// queue of events. Keep it that way, and run the simulator after every change.
//
// # Invariants
//
// First, a descriptor that a node serves is no older than the last acknowledged write to its
// key. That holds because, for each write, every member is in one of four positions:
//
//   - It is a live owner, and applies the write before the acknowledgement (lead.go).
//   - It has failed, and reads a hint before it serves again (hints.go, catchup.go).
//   - It is stalled, and its lease ran out before the others went on (membership.go).
//   - It does not own the key, and discards its copy should it own it again (fence.go).
//
// Second, a write takes effect at most once, however often it is sent (recall.go).
//
// Third, a handoff never brings back what a write has replaced or deleted (copy.go).
//
// # Phases
//
//	     start
//	       |
//	       v        all live members'        all members have
//	+-> CatchingUp --- hints are read --> Joining - handed off -> Active
//	|      ^                                                       | drain
//	|      | a stall, or a verdict that                            v
//	|      | it has failed                                      Leaving
//	|      +------- from any live phase                            | handed off
//	|                      |                                       v
//	| can dial, and        | cannot dial,                        Left
//	| is dialled           | or be dialled
//	+------ Isolated <-----+                  SIGTERM leads from any phase to Stopped.
//
// # Concurrency
//
// The work is split in two, so that no request waits while a new ring is built.
//
//   - The control plane is all that [Machine.Step] runs: gossip, dialling, catch-up and
//     handoff. One goroutine at a time calls Step, so its state has no lock. Other
//     goroutines reach it through post.
//   - Reads and writes run in shards, chosen by the key's hash, on whichever goroutine brings
//     their next input. They see the control plane only through an immutable [View]. One that
//     has to wait parks: its state stays in the shard, and no goroutine waits for it.
//
// A shard's lock is taken first. Under it, code may take the lock of a link, the hints, the
// latest versions, the control plane's inbox or the store. It never takes a second shard's.
//
// A request's bytes belong to its caller, and an operation copies them when it parks. The
// bytes of a parked operation's [Result] are valid only during [Waiter.Done].
//
// # Terms
//
//   - A point is a key's or a chunk's hash, which is its place on the ring.
//   - A placement is the pair of rings that says who owns each point.
//   - An incarnation is a number that a node raises whenever it starts or rejoins.
//   - A verdict is a record in gossip that a member has failed.
//   - A fence keeps a node from serving a set of keys up to some version.
//   - A purge drops the descriptors that hints and fences outdate.
//   - A barrier is a wait for the writes that are under way.
//   - Protocol 0 is what the first release speaks. A cluster has such members while it is
//     being upgraded, and they know no write IDs, relays, weights or metadata.
//
// # Files, in the order to read them
//
//	The basics      ports.go, machine.go, view.go, placement.go, shard.go
//	A read          read.go, fence.go, latency.go
//	A write         write.go, lead.go, apply.go, change.go
//	A retry         recall.go, writeids.go, deposed.go
//	A restart       hints.go, catchup.go, latest.go, absence.go, identity.go, save.go
//	Moving data     reconcile.go, handoff.go, copy.go
//	The members     membership.go, gossip.go, seeds.go
//	Connections     link.go, session.go, dial.go
//	For callers     prefixes.go, listing.go, term.go, errors.go
package replication
