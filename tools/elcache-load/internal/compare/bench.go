package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

// serverTimeout bounds every wait for a server that is running.
const serverTimeout = time.Minute

// bench owns the servers and connections of the row that is being measured.
type bench struct {
	options
	group    *servers.Group
	drivers  []driver.Driver
	progress *log.Logger
}

// clear closes the connections and stops the servers, and says if one had crashed.
func (b *bench) clear() error {
	err := b.group.Crashes()
	for _, d := range b.drivers {
		err = errors.Join(err, d.Close())
	}
	b.drivers = nil
	return errors.Join(err, b.group.Clear())
}

// scaled applies --scale to a count.
func (b *bench) scaled(n uint64) uint64 { return uint64(math.Ceil(float64(n) * b.scale)) }

// missing is why a row is skipped: none of these programs is installed.
type missing []servers.Program

func (m missing) Error() string { return fmt.Sprintf("not installed: %s", []servers.Program(m)) }

// installed returns those of programs that are, which must be one at least.
func (b *bench) installed(programs ...servers.Program) (found []servers.Program, err error) {
	for _, p := range programs {
		if b.group.Has(p) {
			found = append(found, p)
		}
	}
	if len(found) == 0 {
		return nil, missing(programs)
	}
	return found, nil
}

func (l load) target(s *servers.Server, speaks protocol.Name) driver.Target {
	addr := s.Addr
	switch speaks {
	case protocol.HTTP:
		addr = s.HTTPAddr
	case protocol.S3:
		addr = s.S3Addr
	}
	return driver.Target{Protocol: speaks, Addrs: []string{addr}, Token: s.Token, Connections: l.connections, Depth: l.depth, Threads: 1, Timeout: serverTimeout}
}

func (l load) lasting(d time.Duration) driver.Job {
	return driver.Job{Mix: l.Mix, Pace: workload.Pace{Duration: d}}
}

// open returns connections that stay open until the next clear.
func (b *bench) open(ctx context.Context, t driver.Target) (driver.Driver, error) {
	d, err := driver.Open(ctx, t)
	if err == nil {
		b.drivers = append(b.drivers, d)
	}
	return d, err
}

// allSucceeded fails unless every operation succeeded: misses are cheap, and would
// flatter the server that lost the values.
func allSucceeded(r driver.Result, err error) error {
	err = cmp.Or(r.Err(), err)
	if err == nil && r.Misses > 0 {
		return fmt.Errorf("%d of %d Gets missed", r.Misses, r.Hits+r.Misses)
	}
	return err
}

// fill puts each of l's keys once.
func fill(ctx context.Context, s *servers.Server, l load) error {
	if l.Sizes.Max() == smallSize {
		l = l.over(4, 128)
	}
	return allSucceeded(driver.Once(ctx, l.target(s, s.Protocol), driver.Fill(l.Mix)))
}

// checkSample fails if s lacks one of a random sample of l's keys.
func checkSample(ctx context.Context, s *servers.Server, l load) error {
	const sample = 2000
	return allSucceeded(driver.Once(ctx, l.target(s, s.Protocol), driver.Job{Mix: l.Mix, Pace: workload.Pace{Count: sample}}))
}

// filledNode starts ElCache with l's keys in it.
func (b *bench) filledNode(ctx context.Context, n servers.Node, l load) (*servers.Server, error) {
	s, err := b.group.StartNode(ctx, n)
	if err != nil {
		return nil, err
	}
	return s, fill(ctx, s, l)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// idle waits until the servers have all but stopped computing, so that work
// which they put off is charged to them and not to the next side's turn. It
// returns the processor time that they have used in all.
func idle(ctx context.Context, all []*servers.Server) (time.Duration, error) {
	const window, quiet, tries = 10 * time.Millisecond, time.Millisecond, 500
	before := time.Duration(math.MinInt64 / 2)
	for range tries {
		var used time.Duration
		for _, s := range all {
			cpu, err := s.CPU()
			if err != nil {
				return 0, err
			}
			used += cpu
		}
		if used-before < quiet {
			return used, nil
		}
		before = used
		if sleep(ctx, window) != nil {
			return 0, ctx.Err()
		}
	}
	return 0, fmt.Errorf("%s is still busy %v after its last request", all[0].Program, tries*window)
}

// contender is a side that is measured by putting a load on its servers.
type contender struct {
	name    string
	servers []*servers.Server // the load goes to the first
	speaks  protocol.Name     // if not the server's own protocol
	load    load
	// finish, if set, waits for work that is due after the replies.
	finish func(context.Context) error
}

func lone(name string, s *servers.Server, l load) contender {
	return contender{name: name, servers: []*servers.Server{s}, load: l}
}

// turn runs a job, and charges the servers' processor time to its operations.
func (c contender) turn(ctx context.Context, d driver.Driver, job driver.Job) (sample, error) {
	before, err := idle(ctx, c.servers)
	if err != nil {
		return sample{}, err
	}
	r, err := d.Run(ctx, job)
	err = allSucceeded(r, err)
	if err == nil && c.finish != nil {
		err = c.finish(ctx)
	}
	if err != nil {
		return sample{}, err
	}
	after, err := idle(ctx, c.servers)
	s := sample{P99: r.P99, CPU: float64((after - before).Microseconds()) / float64(max(r.Ops, 1)), Busy: r.Busy}
	s.Value = map[unit]float64{opsPerSecond: r.OpsPerSecond, mibPerSecond: r.MiBPerSecond, microseconds: r.P50}[c.load.unit()]
	return s, err
}

// unit returns what is telling about a load: a single request at a time shows
// latency, and large values show bytes.
func (l load) unit() unit {
	switch {
	case l.connections*l.depth == 1:
		return microseconds
	case l.Sizes.Max() > 4*kib:
		return mibPerSecond
	}
	return opsPerSecond
}

// warmUp returns the job after which a server's rate under l is steady.
func (b *bench) warmUp(l load, length time.Duration) driver.Job {
	// ElCache copies a value of under 2 MiB for its first 32 reads, and splices it afterwards.
	const readsOfEach = 48
	job := l.lasting(length)
	switch size := l.Sizes.Max(); {
	case l.Reads == 0 && size == largeSize: // new content has to fill the memory
		job.Pace = workload.Pace{Count: b.scaled(2 * memory / largeSize)}
	case l.Reads == 1 && size > 64*kib && size < 2*mib:
		job.Pace = workload.Pace{Count: b.scaled(readsOfEach * l.Keys)}
	}
	return job
}

// compareRates warms the contenders up, gives them turns of the given length, and holds
// the first against the best of the others.
func (b *bench) compareRates(ctx context.Context, length time.Duration, t target, contenders ...contender) (line, error) {
	var sides []side
	for _, c := range contenders {
		d, err := b.open(ctx, c.load.target(c.servers[0], cmp.Or(c.speaks, c.servers[0].Protocol)))
		if err != nil {
			return line{}, err
		}
		if _, err := c.turn(ctx, d, b.warmUp(c.load, length)); err != nil {
			return line{}, fmt.Errorf("%s: %w", c.name, err)
		}
		sides = append(sides, side{c.name, func(ctx context.Context) (sample, error) { return c.turn(ctx, d, c.load.lasting(length)) }})
	}
	return ratio(ctx, b.rounds, contenders[0].load.unit(), t, sides...)
}
