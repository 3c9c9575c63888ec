// Package policy decides which entries to evict, in memory and on the disk. Every policy weighs
// entries by their bytes and passes over pinned ones.
//
// A policy owns no entries. It only moves them between the numbered lists of an [Entries], whose
// front is the warm end. It has no lock: its user makes one call at a time. It must not allocate
// once the cache is full. A ghost is an entry without data, which remembers the hash of an evicted
// one.
//
// Read [Policy] first, then base.go and slru.go. docs/contributing.md has the steps for adding a
// policy.
package policy

import (
	"fmt"
	"strings"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
)

// Entries is what a policy orders: a table.Table, which describes the methods,
// or the index of the disk.
type Entries interface {
	Ends() *table.Heads
	Len() int
	Info(r table.Ref) table.Info
	SetStamp(r table.Ref, stamp uint8)
	PushFront(l table.List, r table.Ref)
	PushBack(l table.List, r table.Ref)
	Coldest(l table.List) table.Ref
	Remove(r table.Ref)
	MakeGhost(r table.Ref, l table.List)
	FindGhost(hash uint64) table.Ref
	History() *arena.Vector[uint64]
}

// Policy orders the entries of one table on its lists 1 to MaxLists.
//
// Its user adds an entry by calling Miss, then Victim and Evict until there is
// room, then Insert. Between any two calls the user may also reweigh, unlink,
// remove or move entries and ghosts, so a policy keeps no Ref and reads its
// sizes from the table.
type Policy interface {
	// Miss tells the policy of an entry that is about to be added. The policy removes the ghost of
	// that hash, if there is one.
	Miss(hash uint64, weight int64)
	// Insert puts that entry on a list. The user may also unlink an entry and insert it again,
	// without a Miss.
	Insert(r table.Ref)
	// Hit records a use of an entry that is on one of the policy's lists.
	Hit(r table.Ref)
	// Victim returns the unpinned entry to evict next. It may give 0 although
	// there is one behind many pinned entries; calling again then gets closer.
	Victim() table.Ref
	// Evict removes the last victim from the table, or leaves its ghost.
	Evict(r table.Ref)
	// Forget removes one ghost, and reports whether there was any.
	Forget() bool

	// The next four methods let the disk's policy survive a restart.

	// Proven reports whether the entries on l have earned their place by use.
	Proven(l table.List) bool
	// Restore is Insert for an entry that was proven. It needs no Miss.
	Restore(r table.Ref)
	// Tuning returns what the policy has learnt of the workload, for SetTuning.
	Tuning() Tuning
	SetTuning(Tuning)

	// The last two methods spare the disk the write of an entry that would not stay.

	// Selective reports whether Declines can be true at present.
	Selective() bool
	// Declines reports whether an entry would be evicted almost at once. If so,
	// the policy takes it as added and evicted. Unless unknownToo is set, that is
	// only for one that has been evicted before.
	Declines(hash uint64, weight int64, unknownToo bool) bool
}

// Tuning is what a policy has learnt of the workload, apart from single entries. The disk saves it,
// so its length is part of the format of the order's snapshot.
type Tuning [1 + questions]float32

// MaxLists is how many of a table's lists a policy may use.
const MaxLists = table.Lists - 1

// Config chooses and tunes a policy.
type Config struct {
	Name string // one of Names; empty is arc
	// InsertionPoint is where lru puts a new entry, from 0 (the warm end) to
	// below 1 (the cold end).
	InsertionPoint float64
	// Pages gives the proportions of slru's pages, coldest first.
	Pages []int
}

// maxProportion keeps the sum of the pages' proportions from overflowing.
const maxProportion = 1_000_000

// Validate returns an error that names the first bad setting, if c has one.
func (c Config) Validate() error {
	if _, known := c.kind(); !known {
		names := Names()
		last := len(names) - 1
		return fmt.Errorf("unknown policy %q: use %s or %s", c.Name, strings.Join(names[:last], ", "), names[last])
	}
	if inRange := c.InsertionPoint >= 0 && c.InsertionPoint < 1; !inRange { // NaN is not
		return fmt.Errorf("lru insertion point %v is out of range: use 0 to below 1", c.InsertionPoint)
	}
	if len(c.Pages) > MaxLists {
		return fmt.Errorf("%d slru pages are too many: use at most %d", len(c.Pages), MaxLists)
	}
	for _, p := range c.Pages {
		if p < 1 || p > maxProportion {
			return fmt.Errorf("slru page proportion %d is out of range: use 1 to %d", p, maxProportion)
		}
	}
	return nil
}

// New returns a policy for a table whose entries may weigh capacity in all.
// Weights are bytes: tinylfu takes up to a hundredth of capacity from the heap.
func New(c Config, t Entries, capacity int64) (Policy, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	k, _ := c.kind()
	return k.build(c, t, capacity), nil
}
