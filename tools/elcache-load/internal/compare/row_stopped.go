package compare

import (
	"context"
	"slices"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/wire"
)

// besideStopped holds a cluster of three whose last member is stopped against a
// whole one. Each has a ring of its own, so the keys are those that belong to the
// first two nodes in both.
func besideStopped(l load, t target) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		contenders := []contender{{name: "stopped"}, {name: "whole"}}
		var filters []keyFilter
		for i := range contenders {
			nodes, err := b.group.StartCluster(ctx, servers.Node{Memory: memory, Disk: 2 * gib}, 3)
			if err != nil {
				return line{}, err
			}
			filter, err := keysOfFirstTwo(ctx, nodes)
			if err != nil {
				return line{}, err
			}
			contenders[i].servers, filters = nodes, append(filters, filter)
		}
		picked, err := pickKeys(l.keys(0, b.scaled(l.Keys)), filters...)
		if err != nil {
			return line{}, err
		}
		contenders[0].servers, err = servers.StopLast(ctx, contenders[0].servers)
		if err != nil {
			return line{}, err
		}
		for i := range contenders {
			c := &contenders[i]
			if err := fill(ctx, c.servers[0], picked); err != nil {
				return line{}, err
			}
			c.load = picked
			// Or one cluster would write to its disks during the other's turn.
			c.finish = func(ctx context.Context) error {
				if err := flush(ctx, c.servers[0], picked); err != nil {
					return err
				}
				return flush(ctx, c.servers[1], picked)
			}
		}
		if err := b.outlastPastOwners(ctx); err != nil {
			return line{}, err
		}
		return b.compareRates(ctx, 3*b.duration, t, contenders...)
	}
}

// keysOfFirstTwo passes the keys that the first two nodes own, in that order.
func keysOfFirstTwo(ctx context.Context, nodes []*servers.Server) (keyFilter, error) {
	view, err := nodes[0].Members(ctx)
	if err != nil {
		return nil, err
	}
	second, err := nodes[1].Members(ctx)
	if err != nil {
		return nil, err
	}
	return keysWhere(view, func(first wire.NodeID, owners []wire.NodeID) bool {
		return slices.Equal(owners, []wire.NodeID{first, second.From})
	}), nil
}
