package cgroup

import (
	"context"
	"log/slog"
	"time"
)

const (
	period = 250 * time.Millisecond
	// While the group is stalled, the tier gives up 1/stalledStep of its size in each period.
	stalledStep = 128
	// quietTime is how long the tier must have been back at its full size before that is logged, so
	// that a tier at the edge of its limit does not flood the log.
	quietTime = 10 * time.Second
)

// Tier is the memory tier, which shrinks when memory is short.
type Tier interface {
	// Fit takes the result of Groups.Spare, and returns the size that the tier now keeps to.
	Fit(spare int64) (limit int64)
}

// Watch keeps a tier of the given size within the groups' limits, until ctx ends.
func (gs Groups) Watch(ctx context.Context, tier Tier, size int64, log *slog.Logger) {
	if len(gs) == 0 {
		return
	}
	tick := time.NewTicker(period)
	defer tick.Stop()
	logged := size // the lowest limit that was logged since memory had its full size
	var shrunk time.Time
	for {
		spare, stalled := gs.Spare(), gs.Stalled()
		if stalled {
			spare = min(spare, -size/stalledStep)
		}
		limit := tier.Fit(spare)
		switch {
		case limit < size:
			shrunk = time.Now()
			if logged == size || limit < logged/2 {
				logged = limit
				log.Warn("the cgroup is short of memory, so the memory tier keeps below memory.size", "limit", limit, "size", size, "stalled", stalled)
			}
		case logged < size && time.Since(shrunk) >= quietTime:
			logged = size
			log.Info("the memory tier has all of memory.size again", "size", size)
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return
		}
	}
}
