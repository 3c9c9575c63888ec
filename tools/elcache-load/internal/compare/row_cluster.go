package compare

import (
	"context"
	"slices"
	"time"

	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
	"github.com/elcache/elcache/wire"
)

// role says whether a node has some part in a key with the given owners.
type role func(node wire.NodeID, owners []wire.NodeID) bool

// A Get that goes to a node that is no owner costs exactly one hop.
func notOwner(node wire.NodeID, owners []wire.NodeID) bool { return !slices.Contains(owners, node) }

// A Put that goes to the first owner costs replication, and no hop.
func firstOwner(node wire.NodeID, owners []wire.NodeID) bool { return owners[0] == node }

// A client that knows no ring sends every key to the same node.
func anyRole(wire.NodeID, []wire.NodeID) bool { return true }

// inCluster holds one node of three, with keys for which it has the given role,
// against a lone node. The three share the servers' core, so their work adds up.
func inCluster(l load, has role, t target) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		nodes, err := b.group.StartCluster(ctx, servers.Node{Memory: memory}, 3)
		if err != nil {
			return line{}, err
		}
		view, err := nodes[0].Members(ctx)
		if err != nil {
			return line{}, err
		}
		picked, err := pickKeys(l, keysWhere(view, has))
		if err == nil {
			err = fill(ctx, nodes[0], picked)
		}
		if err != nil {
			return line{}, err
		}
		alone, err := b.filledNode(ctx, servers.Node{Memory: memory}, picked)
		if err != nil {
			return line{}, err
		}
		if err := b.outlastPastOwners(ctx); err != nil {
			return line{}, err
		}
		return b.compareRates(ctx, b.duration, t, contender{name: "cluster", servers: nodes, load: picked}, lone("lone", alone, picked))
	}
}

// outlastPastOwners waits for a cluster's steady state. For two failure timeouts after a
// change of members, writes go to a key's earlier owners too.
func (b *bench) outlastPastOwners(ctx context.Context) error {
	const twoFailureTimeouts = 6 * time.Second
	select {
	case <-time.After(time.Duration(min(b.scale, 1) * float64(twoFailureTimeouts))):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// keyFilter says whether a row can use the key at a point of the ring.
type keyFilter func(point uint64) bool

// keysWhere passes the keys for which the node that gave the view has a role.
func keysWhere(view wire.Cluster, has role) keyFilter {
	var members, owners []wire.NodeID
	for _, m := range view.Members {
		members = append(members, m.ID)
	}
	r := ring.New(members, view.VirtualNodes)
	return func(point uint64) bool {
		owners = r.Owners(owners[:0], point, view.Replicas)
		return has(view.From, owners)
	}
}

// pickKeys narrows l to keys that pass every filter.
func pickKeys(l load, filters ...keyFilter) (load, error) {
	const tries = 200 // for each key wanted; the choosiest row takes about one in 36
	plan, err := l.Plan()
	if err != nil {
		return l, err
	}
	l.Only = []uint32{}
	var name []byte
	for key := uint32(0); uint64(key) < tries*l.Keys && uint64(len(l.Only)) < l.Keys; key++ {
		name = plan.AppendKey(name[:0], key)
		point := wire.KeyPoint(name)
		if !slices.ContainsFunc(filters, func(passes keyFilter) bool { return !passes(point) }) {
			l.Only = append(l.Only, key)
		}
	}
	return l, l.Validate()
}
