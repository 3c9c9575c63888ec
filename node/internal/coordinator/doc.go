// Package coordinator carries out the requests of clients for all front ends (ELCA, HTTP and S3).
// It looks for a value in this node's store, then on its peers, and then at the pool's origin.
//
// # Values
//
// A value is a descriptor, which is stored under its key, and any number of chunks, which the
// descriptor names by their hashes. A put first uploads the chunks, which stay pinned for a while
// and which no reader can find yet. It then commits them and has the key's leader write the
// descriptor. So a put that breaks off changes nothing. A read looks up one descriptor and reads
// only the chunks that it names, so it never mixes two versions. A lookup of a large value returns
// an excerpt: the descriptor with only the chunk IDs near the requested range.
//
// # Origins
//
// When a key is missing or due for revalidation, the reader sends a write to the key's leader,
// which asks the origin and stores the answer as a descriptor. That descriptor starts with zero
// IDs. Each chunk is downloaded once for the whole cluster, when a reader needs it, and the owners
// of the descriptor are then told its ID. An origin that serves no ranges, or has no exact
// validator, must give the object "in one piece": all of it in one reply.
//
// # Where to read
//
//   - Reads: get.go first, then source.go, head.go, check.go and probe.go.
//   - Writes: put.go first, then admission.go, decide.go and append.go.
//   - Multipart uploads: multipart.go, parts.go and assemble.go.
//   - Listings: keys.go, objects.go, and prefixes.go for deleting a prefix.
//   - Origins, at the key's leader: resolve.go, askorigin.go, describe.go, opening.go and whole.go.
//   - Origins, chunk by chunk: follow.go for the reader, and fill.go and downloads.go for the
//     downloading node.
//   - Writes to origins: writethrough.go and invalidate.go.
//
// # Concurrency and buffers
//
// Each mutex guards one table, and no code holds two of them at once or waits for I/O while it
// holds one. Work that several requests share runs under the coordinator's own context, so that it
// outlives the request that began it, and Close waits for it.
//
// A store.Key points into its caller's buffer. Work that outlives a request therefore copies the
// key first. An open Value pins memory until it is released.
package coordinator
