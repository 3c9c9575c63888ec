package compare

import (
	"context"
	"slices"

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

// inCluster holds one node of three, with keys for which it has the given role,
// against a lone node. The three share the servers' core, so their work adds up.
func inCluster(l load, has role) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		nodes, err := b.group.StartCluster(ctx, servers.Node{Memory: memory}, 3)
		if err != nil {
			return line{}, err
		}
		view, err := nodes[0].Members(ctx)
		if err != nil {
			return line{}, err
		}
		picked, err := pickKeys(l, view, has)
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
		return b.race(ctx, b.duration, target{}, contender{name: "cluster", servers: nodes, load: picked}, lone("lone", alone, picked))
	}
}

// pickKeys narrows l to keys for which the node that gave the view has a role.
func pickKeys(l load, view wire.Cluster, has role) (load, error) {
	const tries = 10 // for each key wanted, of which about a third fit
	plan, err := l.Plan()
	if err != nil {
		return l, err
	}
	var members, owners []wire.NodeID
	for _, m := range view.Members {
		members = append(members, m.ID)
	}
	r := ring.New(members, view.VirtualNodes)
	l.Only = []uint32{}
	var name []byte
	for key := uint32(0); uint64(key) < tries*l.Keys && uint64(len(l.Only)) < l.Keys; key++ {
		name = plan.AppendKey(name[:0], key)
		if owners = r.Owners(owners[:0], wire.KeyPoint(name), view.Replicas); has(view.From, owners) {
			l.Only = append(l.Only, key)
		}
	}
	return l, l.Validate()
}
