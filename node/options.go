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

// storeOptions translates a resolved configuration into the store's options.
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
	o.Write, err = wire.ParseWriteMode(d.Write)
	if err != nil {
		return o, fmt.Errorf("disk.write: %w", err)
	}
	for _, p := range cfg.Pools {
		po := store.PoolOptions{
			Prefix: p.Prefix, Memory: p.Memory, Disk: p.Disk, Borrow: p.Borrow,
			Policy: store.Policy{Name: p.Policy, InsertionPoint: p.LRUInsertionPoint, Pages: p.SLRUPages},
		}
		po.Write, err = wire.ParseWriteMode(p.Write)
		if err != nil {
			return o, fmt.Errorf("pool %q: %w", p.Prefix, err)
		}
		o.Pools = append(o.Pools, po)
	}
	return o, nil
}

// sharedSettings returns the pools' settings that must be equal on all members, because any member
// may lead a key. Nodes gossip a hash of them to detect a difference. Budgets and policies are left
// out: they may differ from node to node.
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
