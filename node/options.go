package node

import (
	"cmp"
	"fmt"
	"net/url"
	"runtime"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// storeOptions takes a resolved configuration.
func storeOptions(cfg *Config) (o store.Options, err error) {
	m, d := &cfg.Memory, &cfg.Disk
	o = store.Options{
		Memory: m.Size, Disk: d.Size, Dir: d.Dir, Shards: cfg.Node.Shards, Reload: true,
		Policy:     store.Policy{Name: m.Policy, InsertionPoint: m.LRUInsertionPoint, Pages: m.SLRUPages},
		DiskPolicy: store.Policy{Name: d.Policy, InsertionPoint: m.LRUInsertionPoint, Pages: m.SLRUPages},
		SyncDelay:  d.SyncDelay, DirtyShare: m.DirtyShare, DailyWrites: d.DailyWrites, Cluster: cfg.Cluster.Name, Logger: cfg.Logger,
	}
	if cfg.Cluster.ChunkHash == wire.HashBLAKE3.String() {
		o.Hash = wire.HashBLAKE3
	}
	if o.Write, err = wire.ParseWriteMode(d.Write); err != nil {
		return o, fmt.Errorf("disk.write: %w", err)
	}
	for _, p := range cfg.Pools {
		po := store.PoolOptions{
			Prefix: p.Prefix, Memory: p.Memory, Disk: p.Disk, Borrow: p.Borrow,
			Policy: store.Policy{Name: p.Policy, InsertionPoint: p.LRUInsertionPoint, Pages: p.SLRUPages},
		}
		if po.Write, err = wire.ParseWriteMode(p.Write); err != nil {
			return o, fmt.Errorf("pool %q: %w", p.Prefix, err)
		}
		o.Pools = append(o.Pools, po)
	}
	return o, nil
}

// sharedSettings returns what must be equal in the pools of all members, since any of
// them may lead a key. Budgets and policies are each node's own affair.
func sharedSettings(cfg *Config) peer.Pools {
	pools := peer.Pools{}
	for _, p := range cfg.Pools {
		origin, _ := url.Parse(p.Origin) // it has been checked
		// Credentials may differ, and must not be guessable from gossip.
		where := (&url.URL{Scheme: origin.Scheme, Host: origin.Host, Path: origin.Path}).String()
		pools[p.Prefix] = peer.PoolSettings{
			Hash:     wire.KeyPoint(fmt.Appendf(nil, "%d %q %q", p.TTL, p.Write, where)),
			Replicas: cmp.Or(p.Replicas, cfg.Cluster.Replicas),
		}
	}
	return pools
}

// loops returns the number of event loops: one for each core that is used.
func loops(cfg *Config) int {
	cores := min(runtime.NumCPU(), runtime.GOMAXPROCS(0))
	return min(cmp.Or(cfg.Node.Shards, cores), cores)
}
