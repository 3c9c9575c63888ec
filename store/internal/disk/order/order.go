// Package order keeps the records and the chunks of one space under one eviction policy, so
// that small and large values compete for the same room.
//
// The policy's victims do not leave at once, since removing them takes I/O. They become
// evictable: a chunk until its file is removed or overwritten, and a record until the log
// retires its region. An evictable entry is still served, and a use gives it back to the
// policy. A proven entry is one that the policy protects because it was used again. A ghost
// is the policy's memory of an entry that it has evicted.
//
// One lock guards an Order. The record log guards its index with the same lock, and a
// chunkdir shard's lock is taken before it. Nothing here waits for I/O. Package disk gives
// the lock order of the whole tier.
package order

import (
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/policy"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

const (
	// RecordCost is the memory that a record takes here, with its part of auto's history.
	RecordCost = 13
	// ItemCost is the same for a chunk or a ghost.
	ItemCost = 47
	// SpareBlocks is how many partly filled blocks an Order holds at most.
	SpareBlocks = 4
)

// Config configures an Order.
type Config struct {
	Arena    *arena.Arena
	Policy   policy.Config
	Capacity int64
	// Memory is charged for ghosts. Whoever adds a record or a chunk charges it for that.
	Memory *accounting.Budget
}

// Totals sums up some records.
type Totals struct {
	Count  int
	Weight int64
}

// Order is safe for concurrent use.
type Order struct {
	mu        sync.Mutex
	x         nodes
	policy    policy.Policy
	uploads   uploads
	wasProven filter // during a start, the hashes that were proven in the last run
	changes   uint64 // counts the changes that a new snapshot would reflect
	closed    bool

	selective atomic.Bool // the policy's Selective, as of the last ChooseVictims
}

// New returns an empty Order.
func New(c Config) (*Order, error) {
	o := &Order{x: nodes{
		Config: c, records: arena.NewVector[node](c.Arena), items: arena.NewVector[item](c.Arena),
		history: arena.NewVector[uint64](c.Arena),
	}}
	o.x.pinned = o.uploads.pins
	var err error
	o.policy, err = policy.New(c.Policy, &o.x, c.Capacity)
	if err != nil {
		return nil, err
	}
	o.x.buckets = arena.NewBuckets(c.Arena)
	return o, nil
}

// Close releases the memory. Calls that are stuck in the disk find the order empty.
func (o *Order) Close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	x := &o.x
	x.records.Clear()
	x.items.Clear()
	x.history.Clear()
	x.buckets.Close()
	x.Heads, x.listed, x.ghosts, o.closed = table.Heads{}, Totals{}, 0, true
}

// Blocks returns the number of arena blocks in use.
func (o *Order) Blocks() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.x.records.Blocks() + o.x.items.Blocks() + o.x.history.Blocks() + o.x.buckets.Blocks()
}

// admit hands the policy an entry that it does not have.
func (o *Order) admit(r table.Ref) {
	o.x.unlink(r)
	o.changes++
	info := o.x.Info(r)
	if o.wasProven.has(info.Hash) {
		o.policy.Restore(r)
		return
	}
	if !isItem(r) {
		o.policy.Miss(info.Hash, info.Weight)
		o.policy.Insert(r)
		return
	}
	id := o.x.item(r).id
	o.policy.Miss(info.Hash, info.Weight) // removing a ghost moves an item
	o.policy.Insert(o.x.findChunk(id))
}

// evictable reports whether r is on none of the policy's lists.
func (o *Order) evictable(r table.Ref) bool {
	l := o.x.node(r).list()
	return l == table.NoList || l == evictableList
}

func (o *Order) use(r table.Ref) {
	if isItem(r) && o.x.item(r).kind == unownedChunk {
		o.x.PushFront(evictableList, r)
		return
	}
	if isItem(r) {
		o.x.item(r).countUse()
	}
	if o.evictable(r) {
		o.admit(r)
		return
	}
	o.changes++
	o.policy.Hit(r)
}

// ChooseVictims makes the policy's next victims evictable, and reports whether there were
// any. It stops after a chunk and the other chunks of its value, after records of the given
// weight, or after a bounded number of records.
func (o *Order) ChooseVictims(weight int64) (did bool) {
	const maxRecords = 1024
	o.mu.Lock()
	defer o.mu.Unlock()
	for range maxRecords {
		r := o.victim()
		if r == 0 {
			break
		}
		did, weight = true, weight-o.x.Info(r).Weight
		if isItem(r) {
			victim := *o.x.item(r)
			o.policy.Evict(r)
			o.markSiblingsEvictable(victim)
			break
		}
		o.policy.Evict(r)
		if weight <= 0 {
			break
		}
	}
	o.selective.Store(o.policy.Selective())
	return did
}

// victim returns the policy's next victim. That is a pinned chunk only if there is nothing
// else.
func (o *Order) victim() table.Ref {
	for range len(o.uploads.chunks)/8 + 1 { // each try passes several pinned chunks
		if r := o.policy.Victim(); r != 0 {
			return r
		}
	}
	o.uploads.ignored = true
	defer func() { o.uploads.ignored = false }()
	return o.policy.Victim()
}

// ForgetGhosts frees the memory of some ghosts, and reports whether there were any.
func (o *Order) ForgetGhosts() (did bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for n := 0; n < 256 && o.x.ghosts > 0 && o.policy.Forget(); n++ {
		did = true
	}
	return did
}

// Selective reports, without the lock, whether Declines can be true.
func (o *Order) Selective() bool { return o.selective.Load() }

// Declines asks the policy whether a new record is not worth admitting. See policy.Policy.
func (o *Order) Declines(hash uint64, weight int64, unknownToo bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.closed && o.policy.Declines(hash, weight, unknownToo)
}

// AddChunk adds a chunk, unless it is there. An evictable one is not given to the policy
// until it is used, so it keeps only room that nothing else wants.
func (o *Order) AddChunk(id wire.ChunkID, weight int64, evictable bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed || o.x.findChunk(id) != 0 {
		return
	}
	r := o.x.addItem(item{id: id, weight: uint32(weight), membership: o.uploads.arrived(id)})
	if evictable {
		o.x.PushFront(evictableList, r)
	} else {
		o.admit(r)
	}
}

// withChunk calls op under the lock, if the chunk is there.
func (o *Order) withChunk(id wire.ChunkID, op func(table.Ref)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if r := o.x.findChunk(id); r != 0 {
		op(r)
	}
}

// RemoveChunk forgets a chunk.
func (o *Order) RemoveChunk(id wire.ChunkID) { o.withChunk(id, o.x.removeItem) }

// UseChunk counts a use of a chunk.
func (o *Order) UseChunk(id wire.ChunkID) { o.withChunk(id, o.use) }

// RenewChunk makes a chunk as recent as a new one, without making it proven.
func (o *Order) RenewChunk(id wire.ChunkID) {
	o.withChunk(id, func(r table.Ref) {
		o.x.item(r).kind = ownChunk
		switch {
		case o.evictable(r):
			o.admit(r)
		case o.policy.Proven(o.x.node(r).list()):
			o.policy.Hit(r)
		default:
			o.x.unlink(r)
			o.policy.Insert(r)
		}
	})
}

// MarkEvictable makes a chunk evictable, after those that are so already.
func (o *Order) MarkEvictable(id wire.ChunkID) {
	o.withChunk(id, func(r table.Ref) { o.x.PushFront(evictableList, r) })
}

// CoolChunk makes a chunk the next to go.
func (o *Order) CoolChunk(id wire.ChunkID) {
	o.withChunk(id, func(r table.Ref) { o.x.PushBack(evictableList, r) })
}

// NextEvictableChunk returns the chunk that is next to go, if any is evictable.
func (o *Order) NextEvictableChunk() (id wire.ChunkID, ok bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := o.x.Back(evictableList)
	if r == 0 {
		return id, false
	}
	return o.x.item(r).id, true
}
