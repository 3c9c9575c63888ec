// Package disk is the store's disk tier. It keeps descriptors and chunks in one directory
// within a budget, and shields the store from a disk that fills up, fails, hangs or
// vanishes. docs/design/disk-format.md describes the files.
//
// A Tier is the directory. It is divided into spaces: one for each pool that has a disk
// budget, and a first one that all other keys share. A Space joins four packages:
//
//	recordlog    descriptors, as records in an append-only log
//	chunkdir     chunks, a file each
//	order        one eviction order for both
//	accounting   the budgets and counters of both
//
// Invariants:
//
//   - A record in a log's index is the current version of its key. Before the store
//     acknowledges a write, it calls Invalidate and waits in Barrier until the tombstone
//     has reached the operating system.
//   - If a tombstone cannot be written, the tier sets the void mark in the marker file
//     instead. All logs and state files are then discarded before they are used again.
//     Chunks stay: they are named by their content, so they cannot be stale.
//   - Room is reserved in a space's budget before it is written, so the directory stays
//     within its size.
//   - After Open, I/O runs on a runner's goroutine, so that the caller can leave when the
//     timeout passes. The operation may outlive its caller. It therefore uses its own
//     buffers, or arena blocks that it has pinned.
//
// Locks are taken in this order, across all of these packages:
//
//  1. Tier.scanning, then a runner's slot
//  2. Space.roomMu, of one space at a time    held across I/O
//  3. recordlog: retireMu, syncMu, writeMu    held across I/O
//  4. chunkdir: the lock of one shard
//  5. the Order's lock, which is also recordlog's mu
//  6. accounting.Account's lock, or the arena's
//
// Three more locks have no other taken under them: Tier.lending, copyBudget.mu, and
// stateFiles.mu, which is held across I/O. Tier.markMu is held across I/O too, and only level
// 5 is taken under it.
//
// The methods of Space that take no context use no lock that is held across I/O, so the store
// may call them under the lock of one of its own shards. Options.OnDrop is called with none of
// the tier's locks held.
//
// Read space.go and chunks.go first, for what the store calls. Then room.go has eviction,
// health.go and recovery.go have faults, and open.go has the start.
package disk
