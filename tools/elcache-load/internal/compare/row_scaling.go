package compare

import (
	"cmp"
	"context"

	"github.com/dustin/go-humanize"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

const (
	// keptThroughput is the share of its throughput that a node keeps as it grows.
	keptThroughput = 0.7
	// inProportion is the most that the memory for each thing may grow by.
	inProportion = 1.1
)

func (b *bench) entryCounts() [2]uint64 { return [2]uint64{b.scaled(10 * million), b.scaled(million)} }

func (b *bench) connectionCounts() [2]uint64 { return [2]uint64{b.scaled(5000), b.scaled(100)} }

func countName(n uint64) string { return humanize.Comma(int64(n)) }

func entriesThroughput(ctx context.Context, b *bench) (line, error) {
	var contenders []contender
	for _, n := range b.entryCounts() {
		l := smallGets().keys(0, n)
		s, err := b.filledNode(ctx, servers.Node{Memory: roomFor(b.entryCounts()[0])}, l)
		if err != nil {
			return line{}, err
		}
		contenders = append(contenders, lone(countName(n), s, l))
	}
	return b.compareRates(ctx, b.duration, target{AtLeast: keptThroughput}, contenders...)
}

func entriesMemory(ctx context.Context, b *bench) (line, error) {
	var sides []side
	for _, n := range b.entryCounts() {
		sides = append(sides, b.perEntry(countName(n), servers.ElCache, n, roomFor(b.entryCounts()[0])))
	}
	return ratio(ctx, 1, bytesEach, target{AtMost: inProportion}, sides...)
}

func connectionsThroughput(ctx context.Context, b *bench) (line, error) {
	var contenders []contender
	for _, n := range b.connectionCounts() {
		l := smallGets().over(int(max(n, 2)), 1)
		s, err := b.filledNode(ctx, servers.Node{Memory: memory}, l)
		if err != nil {
			return line{}, err
		}
		contenders = append(contenders, lone(countName(n), s, l))
	}
	return b.compareRates(ctx, b.duration, target{AtLeast: keptThroughput}, contenders...)
}

// connectionsMemory measures new nodes whose connections have all been busy.
func connectionsMemory(ctx context.Context, b *bench) (line, error) {
	var sides []side
	for _, n := range b.connectionCounts() {
		l := gets(smallSize, 100, int(n), 1)
		sides = append(sides, side{countName(n), func(ctx context.Context) (sample, error) {
			s, err := b.filledNode(ctx, servers.Node{Memory: memory}, l)
			if err == nil {
				// The first Gets bring in code and buffers that belong to no connection.
				err = checkSample(ctx, s, l.over(1, 1))
			}
			if err != nil {
				return sample{}, err
			}
			grown, err := growth(ctx, s, n, func() error {
				d, err := b.open(ctx, l.target(s, s.Protocol))
				if err != nil {
					return err
				}
				return allSucceeded(d.Run(ctx, l.lasting(b.duration)))
			})
			return grown, cmp.Or(err, b.clear())
		}})
	}
	return ratio(ctx, min(b.rounds, memoryRounds), bytesEach, target{AtMost: inProportion}, sides...)
}
