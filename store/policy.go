package store

import "github.com/elcache/elcache/store/internal/policy"

// Policy chooses and tunes the way that a tier is evicted. The zero Policy is
// ARC in memory, and auto on the disk. A policy ignores the settings of the others.
type Policy struct {
	// Name is auto, arc, lru, 2q, slru or tinylfu. Empty means the tier's default.
	Name string
	// InsertionPoint is where lru puts a new entry, from 0 (the warm end, and
	// the default) to below 1 (the cold end). A higher one keeps more through a
	// scan, and gives a new entry less time to be used again.
	InsertionPoint float64
	// Pages gives the proportions of slru's pages, coldest first: at most
	// eight, and by default 1, 2, 3.
	Pages []int
}

// Validate returns an error that names the first bad setting, if p has one.
func (p Policy) Validate() error { return policy.Config(p).Validate() }
