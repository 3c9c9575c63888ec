// Package cluster joins the stores of many nodes into one cache. It has two jobs.
//
// First, it drives the state machine of package replication ("the machine") with real sockets, a
// real store and real time. The machine keeps the descriptors consistent. Start with cluster.go;
// asyncstore.go and network.go are the machine's adapters, and call.go lets a goroutine wait for one of
// its operations.
//
// Second, it moves chunks. A chunk is named by its hash, so any copy of it is current and chunks
// need no ordering or agreement. push.go sends a new chunk to its owners, fetch.go gets one for a
// read, chunks.go asks the owners about theirs, and repair.go restores lost copies. replicas.go
// says who the owners are.
//
// # Rules
//
//   - A nil *replication.Peer stands for this node. Lists of owners leave this node out.
//   - A chunk's owners are a prefix of the owners that a key at the same point would have. Reads
//     try all of the latter, so a change of a pool's replicas loses nothing.
//   - Every chunk from a peer is checked against its ID before it is used.
//   - Requests about chunks go over a peer.Link and never over the machine's stream, so they cannot
//     delay heartbeats or writes of descriptors.
//   - The machine's calls into the adapters never wait. Whatever may wait runs on another
//     goroutine, and reports through a callback.
//
// # Locks
//
// Each mutex guards one table, and no two are held at once. Only the two keylock tables stay locked
// across I/O. They let one fetch of a chunk run at a time, and no goroutine holds a lock of both.
package cluster
