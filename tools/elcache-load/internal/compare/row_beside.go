package compare

import (
	"cmp"
	"context"
	"fmt"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// beside measures small Gets, at a fixed rate, on a node that a heavy load
// saturates. disk is the size of its disk tier.
func beside(heavy load, disk int64) measurement {
	const probeRate, probeKeys, limit = 2000, 100, 2000
	return func(ctx context.Context, b *bench) (line, error) {
		probe := gets(smallSize, probeKeys, 4, 32)
		filled := heavy
		if heavy.Reads == 0 { // so that the rounds meet no page that is touched for the first time
			filled = heavy.keys(0, b.scaled(memory/largeSize*5/4))
		}
		s, err := b.filledNode(ctx, servers.Node{Memory: memory, Disk: disk}, filled)
		if err == nil {
			// The reads keep the probe's keys in memory while new content pours in.
			err = cmp.Or(fill(ctx, s, probe), checkSample(ctx, s, probe))
		}
		if err != nil {
			return line{}, err
		}
		var drivers [2]driver.Driver
		var jobs [2]driver.Job
		for i, l := range [2]load{probe, heavy} {
			drivers[i], err = b.open(ctx, l.target(s, s.Protocol))
			if err != nil {
				return line{}, err
			}
			jobs[i] = l.lasting(2 * b.duration)
		}
		jobs[0].Rate = probeRate
		var moved []float64
		measure := func(ctx context.Context) (sample, error) {
			r, err := driver.Beside(ctx, drivers, jobs)
			moved = append(moved, r[1].MiBPerSecond)
			return sample{Value: r[0].P99}, cmp.Or(allSucceeded(r[0], err), allSucceeded(r[1], nil))
		}
		result, err := absolute(ctx, b.rounds, microseconds, target{AtMost: limit}, side{s.Program.Title(), measure})
		if err == nil {
			result.Note = fmt.Sprintf("the large values moved at %s", mibPerSecond.format(median(moved)))
		}
		return result, err
	}
}
