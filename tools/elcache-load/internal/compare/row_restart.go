package compare

import (
	"context"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// restart times a node from its start, after kill -9, to its first hit.
func restart(ctx context.Context, b *bench) (line, error) {
	n := b.scaled(million)
	s, err := b.nodeWithDiskEntries(ctx, servers.Node{Memory: roomFor(n), Disk: 2 * roomFor(n)}, n)
	if err != nil {
		return line{}, err
	}
	l := smallGets().keys(0, n)
	hit := func(ctx context.Context) error {
		return flawless(driver.Once(ctx, l.over(1, 1).target(s, s.Protocol), driver.Job{Mix: l.Mix, Pace: workload.Pace{Count: 1}}))
	}
	measure := func(ctx context.Context) (sample, error) {
		if err := s.Kill(); err != nil {
			return sample{}, err
		}
		start := time.Now()
		if err := s.Restart(ctx); err != nil {
			return sample{}, err
		}
		// Requests wait for recovery, so the first one must hit.
		if err := hit(ctx); err != nil {
			return sample{}, err
		}
		took := time.Since(start)
		return sample{Value: took.Seconds()}, spotCheck(ctx, s, l)
	}
	return absolute(ctx, b.rounds, seconds, target{AtMost: 2}, side{servers.ElCache.Title(), measure})
}
