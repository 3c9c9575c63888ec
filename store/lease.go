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

// lease is the memory of one stage. It comes from a class's share of the budget, or
// is borrowed from the pool that the blocks are to become a part of.
type lease struct {
	pool    *Pool
	client  *budget.Client
	account *budget.Account // nil while it is empty
	blocks  int
	// loan is the blocks borrowed from each of the pool's shards. A chunk's own shard
	// is not known before its last byte. It is nil outside the pool.
	loan    []int
	prepaid bool // the loan covers all the blocks that are to come
}

// openAtOnce opens the account with room for all the blocks, if the share or else the
// pool has that now.
func (l *lease) openAtOnce(share *budget.Share, blocks int) bool {
	l.account = share.OpenReserved(l.client, blockBytes(blocks))
	if part := l.pool.partition; l.account == nil && part.lends(blocks) {
		l.account = part.uploads.Chunks.OpenReserved(l.client, blockBytes(blocks))
		if l.account != nil {
			l.loan = make([]int, len(part.shards))
		}
	}
	return l.account != nil
}

// lends reports whether the partition is large enough to lend so many blocks to one stage.
func (p *partition) lends(blocks int) bool {
	chunks := p.uploads.Chunks
	return blockBytes(blocks) <= min(chunks.Size()/2, chunks.Limit())
}

// openUpload picks where an upload of at most so many blocks gets them. Large ones wait
// for their pool and small ones for the common share, so the small pass the large.
func (l *lease) openUpload(most int) {
	common, part := l.pool.store.budget.Uploads, l.pool.partition
	switch {
	case most <= smallUpload || !part.lends(most):
		if !l.openAtOnce(common, most) {
			l.account = common.Open(l.client)
		}
	case common.HalfFree(blockBytes(most)) && l.openAtOnce(common, most): // which evicts nothing
	default:
		l.account, l.loan = part.uploads.Chunks.Open(l.client), make([]int, len(part.shards))
	}
}

// reserve gets an empty lease room for blocks from a peer. It never waits for uploads.
func (l *lease) reserve(ctx context.Context, blocks int, forUnowned bool) error {
	share := l.pool.store.budget.FromPeers
	if l.openAtOnce(share, blocks) && l.loan != nil && forUnowned && !l.borrowForUnowned(blocks) {
		l.close()
	}
	if l.account == nil {
		l.account = share.Open(l.client)
		if err := l.account.Reserve(ctx, blockBytes(blocks)); err != nil {
			return err
		}
	}
	l.account.KeepReservation()
	return nil
}

// grow makes the lease cover need blocks, of most that it will ever ask for.
func (l *lease) grow(ctx context.Context, need, most int) error {
	more := need - l.blocks
	if more <= 0 {
		return nil
	}
	if l.account == nil {
		l.openUpload(most)
	}
	if err := l.account.Grow(ctx, blockBytes(more), blockBytes(most-l.blocks)); err != nil {
		return err
	}
	if l.loan != nil && !l.prepaid {
		if err := l.borrow(ctx, more); err != nil {
			return err
		}
	}
	l.blocks = need
	return nil
}

// borrow asks the shard that has lent least, so that none lends much more than half.
func (l *lease) borrow(ctx context.Context, blocks int) error {
	shards, least := l.pool.partition.shards, 0
	for i, shard := range shards {
		if shard.Lent() < shards[least].Lent() {
			least = i
		}
	}
	try := func() memory.Status { return shards[least].Borrow(blocks) }
	if try() == memory.Busy {
		ctx, cancel := context.WithTimeout(ctx, budget.MaxWait)
		defer cancel()
		if _, err := whileBusy(ctx, shards[least], try); err != nil {
			return err
		}
	}
	l.loan[least] += blocks
	return nil
}

// borrowForUnowned borrows all the blocks now, if a shard has them within an unowned copy's reach.
func (l *lease) borrowForUnowned(blocks int) bool {
	for i, shard := range l.pool.partition.shards {
		if shard.Lent()+blocks <= int(shard.Capacity/2/wire.BlockSize) && shard.BorrowForUnowned(blocks, l.pool.unownedReach()) {
			l.loan[i], l.prepaid = blocks, true
			break
		}
	}
	return l.prepaid
}

func (l *lease) eachLoan(do func(shard *memory.Shard, blocks int)) {
	for i, blocks := range l.loan {
		if blocks > 0 {
			do(l.pool.partition.shards[i], blocks)
		}
	}
}

// handOver runs put, which stores the lease's blocks, in the room that was borrowed for
// them. Otherwise they would evict twice their size.
func (l *lease) handOver(put func() memory.Status) memory.Status {
	l.eachLoan((*memory.Shard).Suspend)
	status := put()
	if status != memory.Done {
		l.eachLoan((*memory.Shard).Resume)
		return status
	}
	l.eachLoan(func(shard *memory.Shard, _ int) { shard.Repay(0) }) // wakes those who wait for room
	clear(l.loan)
	return status
}

// close gives everything back. The lease can be used again.
func (l *lease) close() {
	if l.account != nil {
		l.eachLoan((*memory.Shard).Repay)
		l.account.Close()
		l.account, l.blocks, l.loan, l.prepaid = nil, 0, nil, false
	}
}
