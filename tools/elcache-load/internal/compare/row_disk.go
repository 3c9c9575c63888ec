package compare

import (
	"cmp"
	"context"
	"time"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
)

const (
	diskMemory = 64 * mib
	// diskStreams is both ElCache's connections and fio's threads.
	diskStreams = 4
	diskTarget  = 0.85
)

// diskLoad returns a pass over ten times the memory, and a node with room for it.
func (b *bench) diskLoad() (l load, n servers.Node, size int64) {
	l = gets(largeSize, b.scaled(10*diskMemory/largeSize/diskStreams)*diskStreams, diskStreams, 1)
	l.Distribution, size = workload.Sequential, int64(l.Keys)*largeSize
	return l, servers.Node{Memory: diskMemory, Disk: 2*size + gib}, size
}

// fillDisk puts each of l's keys once, and waits until all is on disk.
func fillDisk(ctx context.Context, s *servers.Server, l load) error {
	if err := fill(ctx, s, l); err != nil {
		return err
	}
	return flush(ctx, s, l)
}

// flush waits for the last of l's keys, since a node writes the oldest first.
func flush(ctx context.Context, s *servers.Server, l load) error {
	const watched = 1024
	plan, err := l.Plan()
	if err != nil {
		return err
	}
	numbers := l.Only[max(len(l.Only)-watched, 0):]
	if l.Only == nil {
		for i := l.Keys - min(l.Keys, watched); i < l.Keys; i++ {
			numbers = append(numbers, uint32(l.First+i))
		}
	}
	var keys [][]byte
	for _, number := range numbers {
		keys = append(keys, plan.AppendKey(nil, number))
	}
	return s.Flush(ctx, keys)
}

func (b *bench) nodeWithDiskEntries(ctx context.Context, n servers.Node, entries uint64) (*servers.Server, error) {
	s, err := b.group.StartNode(ctx, n)
	if err != nil {
		return nil, err
	}
	return s, fillDisk(ctx, s, smallGets().keys(0, entries))
}

func diskRead(ctx context.Context, b *bench) (line, error) {
	l, _, _ := b.diskLoad()
	pass := driver.Job{Mix: l.Mix, Pace: workload.Pace{Count: l.Keys}}
	return b.readsAgainstFio(ctx, l, pass, target{AtLeast: diskTarget}, func(ctx context.Context, files *servers.Disk) (servers.DiskRate, error) {
		return files.Read(ctx)
	})
}

// diskRandom reads values of one size at random, with as many in flight as fio has.
func diskRandom(size uint64) measurement {
	const depth = 8
	return func(ctx context.Context, b *bench) (line, error) {
		_, _, total := b.diskLoad()
		l := gets(size, uint64(total)/size, diskStreams, depth)
		return b.readsAgainstFio(ctx, l, l.lasting(b.duration), target{AtLeast: 0.8}, func(ctx context.Context, files *servers.Disk) (servers.DiskRate, error) {
			return files.ReadRandom(ctx, size, depth, b.duration)
		})
	}
}

func fioSample(rate servers.DiskRate, u unit) sample {
	if u == opsPerSecond {
		return sample{Value: rate.OpsPerSecond, CPU: rate.CPU}
	}
	return sample{Value: rate.MiBPerSecond, CPU: rate.CPU}
}

// readsAgainstFio puts l's keys on a node's disk, and as much in fio's files.
func (b *bench) readsAgainstFio(ctx context.Context, l load, job driver.Job, t target, read func(context.Context, *servers.Disk) (servers.DiskRate, error)) (line, error) {
	if _, err := b.installed(servers.Fio); err != nil {
		return line{}, err
	}
	_, node, size := b.diskLoad()
	files, err := b.group.NewDisk(diskStreams, size)
	if err != nil {
		return line{}, err
	}
	if _, err := files.Write(ctx); err != nil {
		return line{}, err
	}
	s, err := b.group.StartNode(ctx, node)
	if err == nil {
		err = fillDisk(ctx, s, l)
	}
	if err != nil {
		return line{}, err
	}
	d, err := b.open(ctx, l.target(s, s.Protocol))
	if err != nil {
		return line{}, err
	}
	c := lone(s.Program.Title(), s, l)
	return ratio(ctx, b.rounds, l.unit(), t,
		side{c.name, func(ctx context.Context) (sample, error) {
			if err := s.DropPageCache(); err != nil { // which fio does not use either
				return sample{}, err
			}
			return c.turn(ctx, d, job)
		}},
		side{servers.Fio.Title(), func(ctx context.Context) (sample, error) {
			rate, err := read(ctx, files)
			return fioSample(rate, l.unit()), err
		}})
}

// diskWrite gives both sides an empty directory in each round, and stops the
// clock only when the data is on disk.
func diskWrite(ctx context.Context, b *bench) (line, error) {
	if _, err := b.installed(servers.Fio); err != nil {
		return line{}, err
	}
	l, node, size := b.diskLoad()
	ours := func(ctx context.Context) (sample, error) {
		s, err := b.group.StartNode(ctx, node)
		if err != nil {
			return sample{}, err
		}
		d, err := b.open(ctx, l.target(s, s.Protocol))
		if err != nil {
			return sample{}, err
		}
		var flushing time.Duration
		c := lone(s.Program.Title(), s, l)
		c.finish = func(ctx context.Context) error {
			defer func(start time.Time) { flushing = time.Since(start) }(time.Now())
			return flush(ctx, s, l)
		}
		written, err := c.turn(ctx, d, driver.Fill(l.Mix))
		if err != nil {
			return sample{}, err
		}
		data := float64(size) / mib
		written.Value = data / (data/written.Value + flushing.Seconds())
		// What was dropped instead of written would now be a miss.
		readBack := allSucceeded(d.Run(ctx, driver.Job{Mix: l.Mix, Pace: workload.Pace{Count: l.Keys}}))
		return written, cmp.Or(readBack, b.clear())
	}
	fio := func(ctx context.Context) (sample, error) {
		files, err := b.group.NewDisk(diskStreams, size)
		if err != nil {
			return sample{}, err
		}
		rate, err := files.Write(ctx)
		return fioSample(rate, mibPerSecond), cmp.Or(err, b.clear())
	}
	return ratio(ctx, b.rounds, mibPerSecond, target{AtLeast: diskTarget}, side{servers.ElCache.Title(), ours}, side{servers.Fio.Title(), fio})
}

// diskOnAndOff has long turns, or the writing could all be put off until after them.
func diskOnAndOff(keys uint64) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		l := smallGets().puts().keys(0, b.scaled(keys))
		on, err := b.nodeWithDiskEntries(ctx, servers.Node{Memory: memory, Disk: 2 * gib}, l.Keys)
		if err != nil {
			return line{}, err
		}
		off, err := b.filledNode(ctx, servers.Node{Memory: memory}, l)
		if err != nil {
			return line{}, err
		}
		withDisk := lone("on", on, l)
		withDisk.finish = func(ctx context.Context) error { return flush(ctx, on, l) }
		return b.compareRates(ctx, 3*b.duration, target{AtLeast: 0.5}, withDisk, lone("off", off, l))
	}
}
