package disk

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

const (
	// MinSize is the smallest budget of a space.
	MinSize = 1 << 20
	// MinIndexBytes is the least memory that a space's indexes get, whatever IndexBytes
	// says.
	MinIndexBytes = (5 + order.SpareBlocks) * arena.BlockSize

	defaultTimeout = 10 * time.Second
)

// Options configures a Tier.
type Options struct {
	Dir     string
	FS      vfs.FS // nil: the system's
	Arena   *arena.Arena
	Hash    wire.Hash
	Cluster string
	Shards  int
	// Policy orders each space. An empty name is auto.
	Policy policy.Config
	Now    func() time.Time
	Logger *slog.Logger
	// Timeout is how long an operation may take before the disk counts as
	// hung. 0 is 10 s.
	Timeout time.Duration

	// Spaces divides the budget. The first is the shared space, with no prefix.
	Spaces []SpaceOptions
	// Route returns the index of the space that a key belongs to.
	Route func(key []byte) int
	// Routing, if not empty, is text that changes whenever Route does. Without it,
	// a start with several spaces reads every key to see if it has to move.
	Routing string

	// OnDrop, if not nil, is called for each live record (by key) or chunk (by ID) that
	// leaves the disk after Open, other than by Invalidate or with a voided log. A record
	// that is too damaged to give its key is only counted. Any blocking call may call
	// OnDrop, with none of the tier's locks held.
	OnDrop func(space int, key []byte, id wire.ChunkID, why Reason)
}

// SpaceOptions configures a Space.
type SpaceOptions struct {
	Prefix string
	// Size is the budget, as du counts it.
	Size int64
	// IndexBytes caps the memory of its indexes. Beyond it, the space evicts.
	IndexBytes int64
	// Borrows lets it exceed Size by what the other spaces leave idle.
	Borrows bool
}

// Reason says why something left the disk.
type Reason = accounting.Reason

// The reasons.
const (
	Evicted = accounting.Evicted
	Expired = accounting.Expired
	Corrupt = accounting.Corrupt
)

func (o *Options) normalize() error {
	if o.Now == nil {
		o.Now = time.Now
	}
	o.Logger, o.Timeout = cmp.Or(o.Logger, slog.New(slog.DiscardHandler)), cmp.Or(o.Timeout, defaultTimeout)
	o.Policy.Name = cmp.Or(o.Policy.Name, "auto")
	switch {
	case o.Dir == "" || o.Arena == nil:
		return errors.New("a directory and an arena are needed")
	case len(o.Spaces) == 0 || o.Spaces[0].Prefix != "":
		return errors.New("the first space must be the shared one, with no prefix")
	case len(o.Cluster) > maxClusterName:
		return fmt.Errorf("the cluster's name is longer than %d bytes", maxClusterName)
	case o.Route == nil && len(o.Spaces) > 1:
		return errors.New("several spaces need a Route")
	case o.Route == nil:
		o.Route = func([]byte) int { return 0 }
	}
	seen := map[uint64]bool{}
	for _, s := range o.Spaces {
		if s.Size < MinSize {
			return fmt.Errorf("the budget for prefix %q is %d bytes, and must be at least 1 MiB", s.Prefix, s.Size)
		}
		if seen[s.tag()] {
			return fmt.Errorf("two spaces have the prefix %q", s.Prefix)
		}
		seen[s.tag()] = true
	}
	return o.Policy.Validate()
}

func (o *Options) totalSize() (n int64) {
	for _, s := range o.Spaces {
		n += s.Size
	}
	return n
}

func (o *Options) stateBytes() int64 {
	return max(min(o.totalSize()/100, o.Spaces[0].Size/16, 64<<20), 64<<10)
}

// stateRoom is the disk budget of the state files. It allows for a second copy while a file
// is replaced, and for headers.
func (o *Options) stateRoom() int64 { return 2*o.stateBytes() + 16*vfs.PageSize }

func (o *Options) reserveBytes() int64 { return vfs.RoundUp(min(o.Spaces[0].Size/256, 1<<20)) }

// sharedCost is what the first space pays for: the four directories, the marker,
// the reserve and the state files.
func (o *Options) sharedCost() int64 { return 6*vfs.PageSize + o.reserveBytes() + o.stateRoom() }

// tag identifies the space in the names of its files.
func (s SpaceOptions) tag() uint64 {
	if s.Prefix == "" {
		return 0
	}
	return wire.KeyPoint([]byte(s.Prefix)) | 1
}

// regionSize is a small part of the budget, because about one region must stay free for the
// log's copies. It has a lower bound, because retiring a region costs several syncs.
func (s SpaceOptions) regionSize() int64 {
	return min(max(s.Size/256, min(s.Size/64, 256<<10), 64<<10), 16<<20)
}

func (s SpaceOptions) snapshotBytes() int64 { return vfs.RoundUp(min(s.Size/512, 4<<20)) }

// reservesDirs reports whether the space is large enough to set aside the room of all chunk
// subdirectories once, instead of counting each.
func (s SpaceOptions) reservesDirs() bool { return s.Size >= 128*chunkdir.DirsCost }

// diskLimit is what is left for regions and chunks after the log's head, the snapshot
// and the growth of directories, at up to 160 bytes for each file that could fit.
func (s SpaceOptions) diskLimit() int64 {
	n := s.Size - vfs.PageSize - s.snapshotBytes() - s.Size/chunkdir.MinCost*160
	if s.reservesDirs() {
		n -= chunkdir.DirsCost
	}
	return n
}

// shards returns how many shards the chunk index gets. A small index gets few, since each
// shard wastes partly filled blocks.
func (s SpaceOptions) shards(wanted int) int {
	return max(min(wanted, int(s.IndexBytes>>20), 256), 1)
}

// indexLimit is the memory that is left for entries. It sets aside the partly filled
// blocks: two for the log, two for each shard and a few for the order. Those cannot all be
// empty, so most of one block is given back.
func (s SpaceOptions) indexLimit(shards int) int64 {
	blocks := max(s.IndexBytes, MinIndexBytes)/arena.BlockSize - 2*int64(shards+1) - order.SpareBlocks
	return min(blocks*arena.BlockSize+arena.BlockSize*15/16, order.MaxEntries*recordlog.EntryCost*15/16)
}
