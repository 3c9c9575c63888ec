package compare

import (
	"context"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

func restart(ctx context.Context, b *bench) (line, error) {
	n := b.scaled(million)
	s, err := b.nodeWithDiskEntries(ctx, servers.Node{Memory: roomFor(n), Disk: 2 * roomFor(n)}, n)
	if err != nil {
		return line{}, err
	}
	measure := func(ctx context.Context) (sample, error) {
		took, err := crashAndRecover(ctx, s, n)
		if err != nil {
			return sample{}, err
		}
		return sample{Value: took.Seconds()}, checkSample(ctx, s, smallGets().keys(0, n))
	}
	return absolute(ctx, b.rounds, seconds, target{AtMost: 2}, side{servers.ElCache.Title(), measure})
}

// crashAndRecover kills a node that has n small entries, and times it from its
// new start to its first hit. Requests wait for recovery, so the first must hit.
func crashAndRecover(ctx context.Context, s *servers.Server, n uint64) (time.Duration, error) {
	if err := s.Kill(); err != nil {
		return 0, err
	}
	start := time.Now()
	if err := s.Restart(ctx); err != nil {
		return 0, err
	}
	l := gets(smallSize, n, 1, 1)
	err := allSucceeded(driver.Once(ctx, l.target(s, s.Protocol), driver.Job{Mix: l.Mix, Pace: workload.Pace{Count: 1}}))
	return time.Since(start), err
}
