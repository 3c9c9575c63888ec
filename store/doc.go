// Package store is a cache for blobs, in memory and on a local disk. It knows no network.
//
//	s, err := store.Open(store.Options{Memory: 1 << 30, Disk: 100 << 30, Dir: "cache"})
//	version, err := s.Put(ctx, key, body, store.PutOptions{TTL: time.Hour})
//	r, err := s.Get(ctx, key, wire.Range{}) // read r.Stream(ctx), then call r.Close
//
// # The library
//
// A program that wants a local cache needs only these:
//
//   - [Open] starts a [Store] from [Options], and [Store.Close] stops it.
//   - [Store.Put], [Store.Get] and [Store.Delete] work on values. Get returns a [Reader], whose
//     [Reader.Stream] is an io.Reader.
//   - [PoolOptions] gives the keys with one prefix their own budgets, and [Policy] chooses what is
//     evicted. [Options].OnEvict is called for each [Eviction].
//   - [Store.Stats] and [Store.Health] say how the store is doing, and [Check] verifies a directory
//     that is not in use.
//
// Errors wrap a wire.Code, so errors.Is(err, wire.CodeNotFound) tells a miss. A read gives the
// bytes of exactly one version. Once a put or a delete has returned, no older version is served,
// even after a crash of the process.
//
// # For package node
//
// The other names let package node spread values over several stores, and a local cache has no use
// for them. They work on the two parts of a value: its chunks, which are named by their content,
// and its descriptor, which is stored under the key and lists the chunks.
//
//   - Descriptors: [Key], [Store.Lookup], [Store.Apply], [Watch] and [Store.Scan].
//   - Chunks: [Pool], [Stage], [Source] and [Download].
//   - The cluster's bookkeeping: [Hits], [State] and [Store.Clock].
//
// A name whose comment says "Node only" is exported because node is another package. It is outside
// the promise of compatibility, and may change in any release. So may package budget.
package store

// For those who change this package
//
// Read value.go first: Put and Get are made of the calls that a node uses.
//
//	a put       split.go, stage.go, receive.go, chunks.go, change.go
//	a get       lookup.go, reader.go, load.go, readahead.go
//	memory      pool.go, reservation.go, uploads.go, shrink.go, replaced.go
//	the disk    flush.go, writebudget.go, reload.go, diskless.go
//	a cluster   unowned.go, hits.go, download.go, versions.go, state.go
//
// This package connects two tiers, internal/memory and internal/disk, and does the waiting
// that they must not do under their locks. A pool's memory budget is a partition, which is
// cut into shards by hash. Its disk budget is a space. Pools without budgets of their own
// share the default pool's. A descriptor that is stored in a tier is called a record.
//
// Invariants:
//   - Data moves from memory to the disk. Code that looks in both tiers therefore looks in
//     memory first, or it could miss an entry that is moving.
//   - Every block of a value is in a shard, reserved in one, or counted in the budget.
//   - A Stage or a Reader owns one reference to each block that it shows. The slices that it
//     returns are valid until Stage.Close or Reader.Advance.
//
// Lock order: Store.fitting, then a shard's lock, then the locks of the disk and of the index
// of keys, then the arena's. The locks of the reclaimer, the hit log, a Download and the list
// of uploads are never held together with a shard's. Only Close, when nothing else runs,
// holds the locks of several shards.
