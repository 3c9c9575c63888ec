package store

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Pool is the part of a store that holds the keys with one prefix, and their
// chunks. A chunk that two pools with budgets use is stored in both.
type Pool struct {
	store     *Store
	index     int
	prefix    string
	write     wire.WriteMode
	partition *partition
	space     memory.Space
	diskSize  int64
}

// partition is a memory budget, cut into shards.
type partition struct {
	size    int64
	policy  Policy
	borrows bool
	shards  []*memory.Shard
	spaces  []memory.Space // the disk spaces whose indexes take their memory from this partition
	uploads budget.Pool

	admitted  uploadList
	readAhead atomic.Int64 // bytes that read-ahead is loading, or has pinned
}

func (p *partition) shard(hash uint64) *memory.Shard {
	// The shard is chosen by the low bits. The ring assigns keys by the high bits, so those are not
	// evenly spread on one node.
	return p.shards[uint64(uint32(hash))*uint64(len(p.shards))>>32]
}

// Pool returns the pool with the longest prefix of key.
func (s *Store) Pool(key []byte) *Pool {
	last := len(s.pools) - 1
	for _, p := range s.pools[:last] {
		if len(key) >= len(p.prefix) && string(key[:len(p.prefix)]) == p.prefix {
			return p
		}
	}
	return s.pools[last]
}

// Pools returns every pool, each at its Index.
func (s *Store) Pools() []*Pool {
	return slices.SortedFunc(slices.Values(s.pools), func(a, b *Pool) int { return a.index - b.index })
}

// Index is 0 for the default pool, else 1 + the pool's place in Options.Pools.
func (p *Pool) Index() int { return p.index }

// Prefix returns the pool's prefix, which is empty for the default pool.
func (p *Pool) Prefix() string { return p.prefix }

// Mode returns m, or the pool's write mode if m is wire.WriteDefault.
func (p *Pool) Mode(m wire.WriteMode) wire.WriteMode { return cmp.Or(m, p.write) }

// disk returns the pool's space, or nil without a disk tier.
func (p *Pool) disk() *disk.Space {
	if len(p.store.spaces) == 0 {
		return nil
	}
	return p.store.spaces[p.space]
}

// toDisk reports whether a write in mode m is to reach the disk, now or later.
func (p *Pool) toDisk(m wire.WriteMode) bool {
	sp := p.disk()
	return sp != nil && p.Mode(m) != wire.WriteMemory && sp.Usable()
}

// mustSync reports whether a write in mode m has to be on the disk before it is
// acknowledged.
func (p *Pool) mustSync(m wire.WriteMode) bool {
	return p.Mode(m) == wire.WriteThrough && p.disk() != nil
}

// freeIndexBytes is how much of a space's index its partition need not pay for.
const freeIndexBytes = 768 << 10

// plan divides the budgets among the pools. It creates the pools and their partitions, and returns
// the spaces that the disk is to have.
func (s *Store) plan() []disk.SpaceOptions {
	o := &s.opts
	shared := &partition{size: o.Memory, policy: o.Policy, spaces: []memory.Space{0}}
	s.partitions = []*partition{shared}
	s.pools = []*Pool{{store: s, write: o.Write, partition: shared}}
	spaces := []disk.SpaceOptions{{Size: o.Disk}}
	for i, po := range o.Pools {
		p := &Pool{store: s, index: i + 1, prefix: po.Prefix, write: cmp.Or(po.Write, o.Write), partition: shared}
		if po.Memory != 0 {
			p.partition = &partition{size: po.Memory, policy: po.Policy, borrows: po.Borrow}
			if po.Borrow {
				s.idleRoom = new(memory.IdleRoom)
			}
			s.partitions = append(s.partitions, p.partition)
			shared.size -= po.Memory
		}
		if po.Disk != 0 {
			p.space = memory.Space(len(spaces))
			p.partition.spaces = append(p.partition.spaces, p.space)
			spaces = append(spaces, disk.SpaceOptions{Prefix: po.Prefix, Size: po.Disk, Borrows: po.Borrow})
			spaces[0].Size -= po.Disk
		}
		s.pools = append(s.pools, p)
	}
	// Other keys get a little room even when the pools have taken everything.
	shared.size = max(shared.size, minBudget)
	if lack := minBudget - spaces[0].Size; lack > 0 && o.Disk != 0 {
		largest := slices.MaxFunc(s.pools, func(a, b *Pool) int { return cmp.Compare(spaces[a.space].Size, spaces[b.space].Size) })
		spaces[largest.space].Size -= lack
		spaces[0].Size += lack
	}
	for _, part := range s.partitions {
		for _, i := range part.spaces {
			spaces[i].IndexBytes = freeIndexBytes + memory.MaxIndexBytes(part.size)/int64(len(part.spaces))
		}
	}
	for _, p := range s.pools {
		p.diskSize = spaces[p.space].Size
	}
	slices.SortStableFunc(s.pools, func(a, b *Pool) int { return len(b.prefix) - len(a.prefix) })
	return spaces
}

const (
	// minShard is the size below which a partition is not cut further: room for eight chunks.
	minShard = 32 << 20
	// With one shard for each core, cores mostly wait for each other. But chunks spread unevenly
	// over small shards, and one that is full evicts while others have room. So the default gives
	// a core more shards only as far as each has roomyShard.
	shardsPerCore = 4
	roomyShard    = 256 << 20
	maxAutoShards = 256
)

// shardCount returns how many shards a partition of that size has. wanted is Options.Shards.
func shardCount(size int64, wanted, cores int) int64 {
	count := min(int64(cmp.Or(wanted, cores)), size/minShard)
	if wanted == 0 && cores > 1 {
		count = max(count, min(int64(shardsPerCore*cores), size/roomyShard, maxAutoShards))
	}
	return max(count, size/table.MaxBytes+1)
}

func (s *Store) openMemory() error {
	o := &s.opts
	for _, part := range s.partitions {
		count := shardCount(part.size, o.Shards, usableCores())
		capacity := part.size / count
		part.uploads = s.budget.AddPool(part.size, budget.SpreadCapacity(capacity, 1/float64(count), int(count)))
		options := memory.Options{
			Arena: s.arena, Capacity: capacity, Policy: policy.Config(part.policy),
			DirtyLimit: max(int64(float64(capacity)*o.DirtyShare), 1), Spaces: s.spaces, Kick: s.flusher.kick,
			DirtySequence: &s.flusher.dirtySequence, IdleRoom: s.idleRoom, Borrows: part.borrows, Index: s.index,
		}
		if o.OnEvict != nil {
			options.Departed = func(d memory.Departure) { s.leftMemory(part, d) }
		}
		for range count {
			shard, err := memory.New(options)
			if err != nil {
				return err
			}
			part.shards = append(part.shards, shard)
		}
		s.chargeIndexes(part)
	}
	return nil
}

// indexBytes returns what the partition pays for the disk's indexes.
func (s *Store) indexBytes(part *partition) (bytes int64) {
	if s.tier == nil {
		return 0
	}
	for _, i := range part.spaces {
		bytes += max(s.spaces[i].IndexBytes()-freeIndexBytes, 0)
	}
	return bytes
}

// chargeIndexes takes the memory of the disk's indexes out of the partition's.
func (s *Store) chargeIndexes(part *partition) {
	bytes := s.indexBytes(part)
	// A shortage of system memory comes suddenly. It takes at most half of the partition from the
	// uploads, so that the chunks under way can finish.
	part.uploads.SetAside(max(bytes, min(bytes+s.withheld(part), part.size/2)))
	for _, shard := range part.shards {
		shard.SetIndexBytes(bytes / int64(len(part.shards)))
	}
}

// poolOf returns the pool with the shortest prefix that uses the given space
// and, unless it is nil, the given partition.
func (s *Store) poolOf(part *partition, space memory.Space) *Pool {
	for _, p := range slices.Backward(s.pools) {
		if p.space == space && (part == nil || p.partition == part) {
			return p
		}
	}
	panic("store: an entry belongs to no pool")
}
