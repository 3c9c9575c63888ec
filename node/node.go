package node

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"sync"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/certs"
	"github.com/elcache/elcache/node/internal/cgroup"
	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/httpapi"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/s3api"
	"github.com/elcache/elcache/node/internal/server"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/node/internal/transfers"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Node is a running node.
type Node struct {
	cfg       Config // resolved, as at the start; it never changes
	listeners listeners
	guard     *auth.Guard
	store     *store.Store
	cluster   *cluster.Cluster
	origins   []*origin.Origin // by store.Pool.Index
	certs     certs.Holder
	transfers *transfers.Tracker
	accessLog *accesslog.Log
	web       []*httpserver.Server // the HTTP and S3 servers that are switched on

	mu      sync.Mutex // guards inForce and closed, and lets one reload run at a time
	inForce Config     // cfg with what has been reloaded since
	closed  bool

	// stops has one function for each part that has started, and stop calls them in reverse order.
	// A function's context ends when its time to finish running requests is up.
	stops     []func(context.Context) error
	closeOnce sync.Once
	closeErr  error
}

// Start runs a node. It returns once the disk tier has been recovered and
// requests are served; in a cluster the node may still be joining then.
func Start(cfg Config) (*Node, error) { return start(cfg, nil) }

// dialer opens a connection to a peer. Tests pass their own to inject network faults, and nil
// stands for a net.Dialer.
type dialer = func(ctx context.Context, network, address string) (net.Conn, error)

func start(cfg Config, dial dialer) (_ *Node, err error) {
	cfg, err = cfg.resolve()
	if err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg, inForce: cfg, transfers: transfers.NewTracker(), guard: auth.NewGuard(cfg.authSecrets())}
	// The ports are opened first, so that a client that connects while the disk tier is being
	// recovered waits instead of being refused.
	n.listeners, err = listen(&cfg)
	if err != nil {
		return nil, err
	}
	n.onStop(func(context.Context) error { return n.listeners.close() })
	if err := n.assemble(dial); err != nil {
		return nil, errors.Join(err, n.stop(0))
	}
	stats := n.store.Stats()
	cfg.Logger.Info("serving", "id", n.cluster.ID(), "listen", n.Addr(), "http", n.HTTPAddr(), "s3", n.S3Addr(),
		"shards", stats.Shards, "memory", cfg.Memory.Size, "disk", cfg.Disk.Size, "dir", cfg.Disk.Dir, "recovered", stats.DiskEntries)
	return n, nil
}

func (n *Node) onStop(stop func(context.Context) error) { n.stops = append(n.stops, stop) }

// assemble starts the node's parts, each after those that it depends on, and registers how to stop
// each of them.
func (n *Node) assemble(dial dialer) error {
	cfg := &n.cfg
	options, err := storeOptions(cfg)
	if err != nil {
		return err
	}
	pools, origins, err := n.openOrigins()
	if err != nil {
		return err
	}
	n.origins, n.accessLog = origins, accesslog.New(cfg.Logger)
	n.onStop(func(ctx context.Context) error { n.accessLog.Close(ctx); return nil })
	// A start puts the reloadable settings in force in the same way as a reload does.
	if err := n.apply(n.inForce); err != nil {
		return err
	}
	address, err := advertised(cfg, n.listeners.elca.Addr())
	if err != nil {
		return err
	}
	n.store, err = store.Open(options)
	if err != nil {
		return fmt.Errorf("open the cache of memory.size, disk.dir and disk.size: %w", err)
	}
	n.onStop(func(context.Context) error { return n.store.Close() })
	n.inBackground(func(ctx context.Context) { cgroup.Find(os.DirFS("/")).Watch(ctx, n.store, cfg.Memory.Size, cfg.Logger) })
	splicer := pump.NewSplicer(n.store, cfg.Memory.Size, cfg.Limits.StallTimeout, cfg.Logger)
	n.onStop(func(context.Context) error { splicer.Close(); return nil })

	requests := telemetry.NewRequests(len(pools))
	coord := coordinator.New(coordinator.Options{
		Store: n.store, Pools: pools, MaxValueSize: cfg.Limits.MaxValueSize, Timeout: cfg.Limits.RequestTimeout, Logger: cfg.Logger,
	})
	connections := governor.New(cfg.Limits.Connections, n.store.Budget())
	n.cluster, err = cluster.New(cluster.Options{
		Store: n.store, Values: coord, Splicer: splicer, Address: address, Seeds: cfg.Cluster.Seeds,
		Name: cfg.Cluster.Name, Replicas: cfg.Cluster.Replicas, VirtualNodes: cfg.Cluster.VirtualNodes, Hash: options.Hash,
		GossipInterval: cfg.Cluster.GossipInterval, FailureTimeout: cfg.Cluster.FailureTimeout, RequestTimeout: cfg.Limits.RequestTimeout,
		RepairRate: cfg.Cluster.RepairRate, Weight: uint32(math.Round(cfg.Cluster.Weight * 1000)), Pools: sharedSettings(cfg), Logger: cfg.Logger, Panics: &requests.Panics,
		Transport: transport.Options{ClusterSecret: cfg.Auth.ClusterSecret, Dial: n.withTLS(dial, connections), StallTimeout: cfg.Limits.StallTimeout},
	})
	if err != nil {
		return err
	}
	n.onStop(func(context.Context) error { return n.cluster.Close() })
	// The coordinator and the cluster call each other, so one has to be linked afterwards.
	coord.Cluster = n.cluster
	n.store.SetInCluster(func() bool { return !n.cluster.Solo() })
	n.onStop(func(context.Context) error { coord.Close(); return nil })

	reporter := &telemetry.Reporter{
		Requests: requests, Store: n.store, Cluster: n.cluster, Governor: connections,
		Splicer: splicer, Transfers: n.transfers, AccessLog: n.accessLog, Origins: origins, Address: address, Version: cfg.version(), Started: time.Now(),
	}
	n.inBackground(reporter.Watch)
	return n.serve(coord, reporter, options.Hash)
}

// inBackground runs watch until the node stops.
func (n *Node) inBackground(watch func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	watching.Go(func() { watch(ctx) })
	n.onStop(func(context.Context) error { cancel(); watching.Wait(); return nil })
}

// serve starts the servers. The order matters, because they stop in reverse: HTTP and S3 stop
// first, while the cluster can still finish their requests; then the node tells its peers that it
// is going; and ELCA, which the peers use, stops last.
func (n *Node) serve(coord *coordinator.Coordinator, reporter *telemetry.Reporter, hash wire.Hash) error {
	cfg := &n.cfg
	elca, err := server.Start(server.Options{
		Store: n.store, Cluster: n.cluster, Coordinator: coord, Governor: reporter.Governor, Guard: n.guard, Reporter: reporter, Hash: hash,
		Splicer: reporter.Splicer, Transfers: n.transfers, AccessLog: n.accessLog, TLS: n.elcaTLS(),
		Interrupt: n.cluster.Interrupt, Loops: loops(cfg), IdleTimeout: cfg.Limits.IdleTimeout, StallTimeout: cfg.Limits.StallTimeout, Logger: cfg.Logger,
	}, n.listeners.forELCA()...)
	if err != nil {
		return err
	}
	n.onStop(elca.Close)
	n.cluster.Start(elca.Adopt)
	n.onStop(func(ctx context.Context) error { n.cluster.StopServing(ctx); return nil })
	web := httpserver.Options{
		Governor: reporter.Governor, Splicer: reporter.Splicer, Requests: reporter.Requests, Hosts: cfg.Auth.Hosts, Transfers: n.transfers, AccessLog: n.accessLog,
		IdleTimeout: cfg.Limits.IdleTimeout, StallTimeout: cfg.Limits.StallTimeout, Logger: cfg.Logger,
	}
	if cfg.Node.TLSCert != "" {
		web.TLS = n.certs.Server()
	}
	if n.listeners.http != nil {
		n.web = append(n.web, httpapi.Start(httpapi.Options{
			Options: web, Store: n.store, Cluster: n.cluster, Coordinator: coord, Guard: n.guard, Reporter: reporter, Pprof: cfg.Node.Pprof,
		}, n.listeners.http))
	}
	if n.listeners.s3 != nil {
		n.web = append(n.web, s3api.Start(s3api.Options{
			Options: web, Store: n.store, Coordinator: coord, Guard: n.guard, AnyBucket: cfg.S3.AnyBucket, UploadTTL: cfg.S3.UploadTTL,
		}, n.listeners.s3))
	}
	for _, s := range n.web {
		n.onStop(s.Close)
	}
	return nil
}

// openOrigins returns the pools' settings and origins, indexed by store.Pool.Index. Index 0 is for
// the keys that belong to no configured pool, so Config.Pools[i] has the index i+1.
func (n *Node) openOrigins() ([]coordinator.Pool, []*origin.Origin, error) {
	pools, origins := make([]coordinator.Pool, 1), make([]*origin.Origin, 1)
	for _, p := range n.cfg.Pools {
		var o *origin.Origin
		if p.Origin != "" {
			var err error
			o, err = origin.New(origin.Options{
				URL: p.Origin, Headers: p.OriginHeaders, CAFile: p.OriginCA, Concurrency: p.OriginConcurrency, Timeout: p.OriginTimeout, Logger: n.cfg.Logger,
				Kind: p.OriginKind, S3: p.s3Options(),
			})
			if err != nil {
				return nil, nil, fmt.Errorf("pool %q: %w", p.Prefix, err)
			}
			n.onStop(func(context.Context) error { o.Close(); return nil })
		}
		pools, origins = append(pools, coordinator.Pool{TTL: p.TTL, Origin: o, OriginWrites: p.OriginWrites}), append(origins, o)
	}
	return pools, origins, nil
}

// Addr returns the host:port on which the node speaks ELCA.
func (n *Node) Addr() string { return n.listeners.elca.Addr().String() }

// HTTPAddr returns the host:port on which the node speaks HTTP, or "".
func (n *Node) HTTPAddr() string { return addressOf(n.listeners.http) }

// S3Addr returns the host:port on which the node speaks S3, or "".
func (n *Node) S3Addr() string { return addressOf(n.listeners.s3) }

func addressOf(l net.Listener) string {
	if l == nil {
		return ""
	}
	return l.Addr().String()
}

// Ready reports whether the node is active and has its share of the data, as
// /ready does.
func (n *Node) Ready() bool { return n.cluster.Ready() && !n.transfers.Stopping() }
