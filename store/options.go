package store

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// Options configures a Store. Only Memory is required.
type Options struct {
	// Memory is the memory tier's budget in bytes, indexes included. Bytes in
	// flight take up to 20 MiB and 3% more.
	Memory int64
	// Disk is the budget of Dir in bytes, or 0 for no disk tier. With 0, values
	// that an earlier run left in Dir are discarded, because this run's writes
	// could not invalidate them.
	Disk int64
	Dir  string
	// Shards is 0 for one per usable core, or up to four where each still has
	// 256 MiB. A budget too small to give each shard 32 MiB gets fewer.
	Shards int
	Policy Policy
	// DiskPolicy decides what leaves the disk. An empty name means auto.
	DiskPolicy Policy
	// Write is the default write mode; the zero value means back.
	Write wire.WriteMode
	// SyncDelay is the longest that a write in back mode waits for the disk.
	// The default is one second.
	SyncDelay time.Duration
	// DirtyShare is the share of memory that may wait for the disk before
	// writers are slowed down. The default is 0.3.
	DirtyShare float64
	// DailyWrites limits the bytes written to the disk in any 24 hours, apart
	// from invalidations and writes in through mode. 0 is no limit.
	DailyWrites int64
	// Reload makes Close save a list of the entries that were being read in memory, and makes Open
	// load them from the disk again, in the background.
	Reload bool
	Pools  []PoolOptions

	// Hash and Cluster are recorded in Dir, which then refuses others.
	Hash    wire.Hash
	Cluster string

	// OnEvict, if set, is called for every entry that leaves memory or the cache. It is called with
	// no lock held, from any goroutine, and should be quick. It may call the store, but a put needs
	// a deadline: the put may wait for the very goroutine that OnEvict runs on.
	OnEvict func(Eviction)
	// Logger is nil to log nothing.
	Logger *slog.Logger
	// Now is the clock for expiry and versions; nil is time.Now.
	Now func() time.Time

	// Tests inject faults through these fields.
	fs          vfs.FS
	poison      bool
	diskTimeout time.Duration
}

// PoolOptions gives the keys with one prefix their own budgets.
type PoolOptions struct {
	Prefix string
	// Memory and Disk come out of the store's. With 0 the pool shares what is
	// left with all other keys, and in memory also their policy.
	Memory, Disk int64
	// Borrow lets the pool exceed those budgets by what the other pools leave idle,
	// until they want it. It needs at least one of the two.
	Borrow bool
	Policy Policy
	// Write is the pool's write mode; the zero value means the store's.
	Write wire.WriteMode
}

// minBudget is the smallest budget of either tier.
const minBudget = 1 << 20

func (o Options) withDefaults() Options {
	o.Write = cmp.Or(o.Write, wire.WriteBack)
	o.SyncDelay = cmp.Or(o.SyncDelay, time.Second)
	o.DirtyShare = cmp.Or(o.DirtyShare, 0.3)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Now == nil {
		o.Now = time.Now
	}
	return o
}

func (o *Options) validate() error {
	switch {
	case o.Memory < minBudget:
		return errors.New("the memory budget must be at least 1 MiB")
	case o.Disk != 0 && (o.Disk < minBudget || o.Dir == ""):
		return errors.New("a disk tier needs a directory and at least 1 MiB")
	case o.Shards < 0 || o.SyncDelay < 0 || o.DailyWrites < 0:
		return errors.New("shards, the sync delay and the daily writes cannot be negative")
	case o.Write > wire.WriteThrough:
		return fmt.Errorf("unknown write mode %d", o.Write)
	case !(o.DirtyShare > 0 && o.DirtyShare <= 1):
		return fmt.Errorf("the dirty share %v is not between 0 and 1", o.DirtyShare)
	}
	memory, disk, seen := o.Memory, o.Disk, map[string]bool{"": true}
	for _, p := range o.Pools {
		memory, disk = memory-p.Memory, disk-p.Disk
		err := p.Policy.Validate()
		switch {
		case seen[p.Prefix]:
			err = errors.New("its prefix is empty or repeated")
		case (p.Memory != 0 && p.Memory < minBudget) || (p.Disk != 0 && p.Disk < minBudget):
			err = errors.New("a budget must be 0 or at least 1 MiB")
		case p.Borrow && p.Memory == 0 && p.Disk == 0:
			err = errors.New("it can borrow only with a budget of its own")
		case p.Write > wire.WriteThrough:
			err = fmt.Errorf("unknown write mode %d", p.Write)
		case memory < 0 || disk < 0:
			err = errors.New("with it the pools' budgets exceed the total")
		}
		if err != nil {
			return fmt.Errorf("pool %q: %w", p.Prefix, err)
		}
		seen[p.Prefix] = true
	}
	if err := o.DiskPolicy.Validate(); err != nil {
		return fmt.Errorf("disk: %w", err)
	}
	return o.Policy.Validate()
}
