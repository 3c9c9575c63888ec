package compare

import (
	"cmp"
	"context"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

const (
	million = 1_000_000
	// memoryRounds is enough for a figure that hardly depends on timing.
	memoryRounds = 3
	// roomPerEntry is far more than any server needs for a small entry.
	roomPerEntry = 512
)

// roomFor returns a budget in which n small entries are never evicted.
func roomFor(n uint64) int64 { return max(int64(n)*roomPerEntry, memory) }

// growth returns by how much work raises s's resident memory, for each of n things.
func growth(ctx context.Context, s *servers.Server, n uint64, work func() error) (sample, error) {
	resident := func() (int64, error) {
		if _, err := idle(ctx, []*servers.Server{s}); err != nil {
			return 0, err
		}
		return s.Resident()
	}
	before, err := resident()
	if err == nil {
		err = work()
	}
	if err != nil {
		return sample{}, err
	}
	after, err := resident()
	return sample{Value: float64(after-before) / float64(n)}, err
}

// perEntry measures a new server of the given budget that is filled with n small values.
func (b *bench) perEntry(name string, p servers.Program, n uint64, budget int64) side {
	return side{name, func(ctx context.Context) (sample, error) {
		s, err := b.group.Start(ctx, p, budget, servers.ForMemory)
		if err != nil {
			return sample{}, err
		}
		l := smallGets().keys(0, n)
		grown, err := growth(ctx, s, n, func() error { return fill(ctx, s, l) })
		if err != nil {
			return sample{}, err
		}
		return grown, cmp.Or(checkSample(ctx, s, l), b.clear())
	}}
}

// memoryPerEntry needs no peer for its target, and measures those that are there.
func memoryPerEntry(peers []servers.Program) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		var sides []side
		for _, p := range append([]servers.Program{servers.ElCache}, peers...) {
			if n := b.scaled(million); b.group.Has(p) {
				sides = append(sides, b.perEntry(p.Title(), p, n, roomFor(n)))
			}
		}
		return absolute(ctx, min(b.rounds, memoryRounds), bytesEach, target{AtMost: 225}, sides...)
	}
}

// memoryPerDiskEntry compares a node that has recovered a million entries with
// one that has recovered three million. Its memory tier is empty both times: a
// full one would hide the index, by giving up as much room as that takes.
func memoryPerDiskEntry(ctx context.Context, b *bench) (line, error) {
	first, all := b.scaled(million), 3*b.scaled(million)
	measure := func(ctx context.Context) (sample, error) {
		s, err := b.nodeWithDiskEntries(ctx, servers.Node{Memory: roomFor(all), Disk: 2 * roomFor(all)}, first)
		if err == nil {
			_, err = crashAndRecover(ctx, s, first)
		}
		if err != nil {
			return sample{}, err
		}
		grown, err := growth(ctx, s, all-first, func() error {
			err := fillDisk(ctx, s, smallGets().keys(first, all-first))
			if err == nil {
				_, err = crashAndRecover(ctx, s, all)
			}
			return err
		})
		if err != nil {
			return sample{}, err
		}
		return grown, checkSample(ctx, s, smallGets().keys(0, all))
	}
	return absolute(ctx, 1, bytesEach, target{AtMost: 40}, side{servers.ElCache.Title(), measure})
}
