// Package chunkdir keeps the chunks of one space of the disk tier, each in a file of its
// own, with an index in memory.
//
// Invariants:
//
//   - A file gets its final name only once it is written in full. A power cut can still
//     keep the name and lose the content, so every read verifies what it returns, and drops
//     a chunk that fails.
//   - A file is charged to the disk budget before it is created, and until it is removed.
//   - Only one goroutine at a time creates, moves or removes a chunk's file. It marks the
//     chunk busy in its shard, and does the I/O without the lock. Readers ignore the mark:
//     they find the chunk either intact or gone.
//
// A shard's lock is taken before the lock of the order.Order. It is never held across I/O,
// or together with another shard's. So Has, Use, Renew, Cool, Walk and the getters never
// wait for the disk, while other calls take as long as the disk does. All are safe for
// concurrent use, apart from Load, AddToOrder and ClearIndex, which need writers to be
// stopped. Package disk gives the lock order of the whole tier.
//
// The caller owns the blocks of a Chunk, and must keep them pinned until the call returns.
//
// Read dir.go first, then write.go, read.go and evict.go. The formats are in format.go and
// names.go.
package chunkdir
