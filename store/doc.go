// Package store is a cache for blobs, in memory and on a local disk. It knows no network.
//
// # The library
//
// A program that wants a local cache needs only these:
//
//   - [Open] starts a [Store] from [Options], and [Store.Close] stops it.
//   - [Store.Put], [Store.Get] and [Store.Delete] work on values. Get returns a [Reader],
//     whose [Reader.Stream] is an io.Reader.
//   - [PoolOptions] gives the keys with one prefix their own budgets, and [Policy] chooses
//     what is evicted. [Options].OnEvict hears of each [Eviction].
//   - [Store.Stats] and [Store.Health] say how the store is doing, and [Check] verifies a
//     directory that is not in use.
//
// Errors wrap a wire.Code, so errors.Is(err, wire.CodeNotFound) tells a miss.
//
// # For package node
//
// The other names work on descriptors and chunks. They let package node spread values
// over several stores, and a local cache has no use for them: [Key], [Pool], [Stage],
// [Source], [Download], [Hits], [State], [Watch], and the methods that take or return them.
//
// A name whose comment says "Node only" is exported because node is another package. It is
// outside the promise of compatibility, and may change in any release. So may package budget.
package store
