package store

import (
	"context"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/store/internal/memory"
	"github.com/elcache/elcache/wire"
)

// smallUpload is the most blocks of an upload that never queues behind larger ones.
const smallUpload = 16

func blockBytes(blocks int) int64 { return int64(blocks) * wire.BlockSize }

// reservation is the memory that is set aside for one stage. It comes either from a share of the
// node's budget, or from the shards of the pool that the blocks are to be stored in.
type reservation struct {
	pool    *Pool
	client  *budget.Client
	account *budget.Account // nil while it is empty
	blocks  int
	// inShards counts the blocks that are reserved in each of the pool's shards. The chunk's own
	// shard depends on its ID, which is not known before its last byte. inShards is nil if the
	// memory comes from the node's budget.
	inShards    []int
	reservedAll bool // inShards already covers all the blocks that are to come
}

// openAtOnce opens the account with room for all the blocks, if the share or else the
// pool has that now.
func (r *reservation) openAtOnce(share *budget.Share, blocks int) bool {
	r.account = share.OpenReserved(r.client, blockBytes(blocks))
	if part := r.pool.partition; r.account == nil && part.canReserve(blocks) {
		r.account = part.uploads.Chunks.OpenReserved(r.client, blockBytes(blocks))
		if r.account != nil {
			r.inShards = make([]int, len(part.shards))
		}
	}
	return r.account != nil
}

// canReserve reports whether the partition is large enough to reserve so many blocks for one stage.
func (p *partition) canReserve(blocks int) bool {
	chunks := p.uploads.Chunks
	return blockBytes(blocks) <= min(chunks.Size()/2, chunks.Limit())
}

// openUpload picks where an upload of at most so many blocks gets them. Large uploads wait for
// their pool and small ones for the common share, so a small one never queues behind a large one.
func (r *reservation) openUpload(most int) {
	common, part := r.pool.store.budget.Uploads, r.pool.partition
	switch {
	case most <= smallUpload || !part.canReserve(most):
		if !r.openAtOnce(common, most) {
			r.account = common.Open(r.client)
		}
	case common.HalfFree(blockBytes(most)) && r.openAtOnce(common, most): // this evicts nothing
	default:
		r.account, r.inShards = part.uploads.Chunks.Open(r.client), make([]int, len(part.shards))
	}
}

// reserve sets aside room for blocks from a peer, in an empty reservation. It never waits for
// uploads, since those may be waiting for the peer.
func (r *reservation) reserve(ctx context.Context, blocks int, forUnowned bool) error {
	share := r.pool.store.budget.FromPeers
	if r.openAtOnce(share, blocks) && r.inShards != nil && forUnowned && !r.reserveForUnowned(blocks) {
		r.close()
	}
	if r.account == nil {
		r.account = share.Open(r.client)
		if err := r.account.Reserve(ctx, blockBytes(blocks)); err != nil {
			return err
		}
	}
	r.account.KeepReservation()
	return nil
}

// grow makes the reservation cover need blocks. most is the most that it will ever be asked for.
func (r *reservation) grow(ctx context.Context, need, most int) error {
	more := need - r.blocks
	if more <= 0 {
		return nil
	}
	if r.account == nil {
		r.openUpload(most)
	}
	if err := r.account.Grow(ctx, blockBytes(more), blockBytes(most-r.blocks)); err != nil {
		return err
	}
	if r.inShards != nil && !r.reservedAll {
		if err := r.reserveInShard(ctx, more); err != nil {
			return err
		}
	}
	r.blocks = need
	return nil
}

// reserveInShard uses the shard with the fewest reserved blocks, so that no shard has much more
// than half of its memory reserved.
func (r *reservation) reserveInShard(ctx context.Context, blocks int) error {
	shards, least := r.pool.partition.shards, 0
	for i, shard := range shards {
		if shard.Reserved() < shards[least].Reserved() {
			least = i
		}
	}
	try := func() memory.Status { return shards[least].Reserve(blocks) }
	if try() == memory.Busy {
		ctx, cancel := context.WithTimeout(ctx, budget.MaxWait)
		defer cancel()
		if _, err := whileBusy(ctx, shards[least], try); err != nil {
			return err
		}
	}
	r.inShards[least] += blocks
	return nil
}

// reserveForUnowned reserves all the blocks now, if some shard can do so by evicting only what an
// unowned copy may displace.
func (r *reservation) reserveForUnowned(blocks int) bool {
	for i, shard := range r.pool.partition.shards {
		if shard.Reserved()+blocks <= int(shard.Capacity/2/wire.BlockSize) && shard.ReserveForUnowned(blocks, r.pool.unownedScope()) {
			r.inShards[i], r.reservedAll = blocks, true
			break
		}
	}
	return r.reservedAll
}

func (r *reservation) eachShard(do func(shard *memory.Shard, blocks int)) {
	for i, blocks := range r.inShards {
		if blocks > 0 {
			do(r.pool.partition.shards[i], blocks)
		}
	}
}

// storeInPlace runs put, which stores the stage's blocks, in the room that was reserved for them.
// If the reservation stayed in force meanwhile, the blocks would evict twice their size.
func (r *reservation) storeInPlace(put func() memory.Status) memory.Status {
	r.eachShard((*memory.Shard).SuspendReservation)
	status := put()
	if status != memory.Done {
		r.eachShard((*memory.Shard).ResumeReservation)
		return status
	}
	r.eachShard(func(shard *memory.Shard, _ int) { shard.Unreserve(0) }) // wakes those who wait for room
	clear(r.inShards)
	return status
}

// close gives everything back. The reservation can be used again.
func (r *reservation) close() {
	if r.account != nil {
		r.eachShard((*memory.Shard).Unreserve)
		r.account.Close()
		r.account, r.blocks, r.inShards, r.reservedAll = nil, 0, nil, false
	}
}
