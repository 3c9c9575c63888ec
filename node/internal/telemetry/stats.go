package telemetry

import (
	"cmp"
	"runtime"
	"strings"
	"time"

	"github.com/klauspost/cpuid/v2"

	"github.com/elcache/elcache/node/internal/accesslog"
	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/pump"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/transfers"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// Reporter gathers a node's figures from its parts. It is safe for concurrent use.
type Reporter struct {
	Requests  *Requests
	Store     *store.Store
	Cluster   *cluster.Cluster
	Splicer   *pump.Splicer
	Governor  *governor.Governor
	Transfers *transfers.Tracker
	AccessLog *accesslog.Log
	Origins   []*origin.Origin // by pool; nil where there is none
	Address   string
	Version   string
	Started   time.Time

	history history
	others  others
}

// Ready reports whether the node has its share of the data, and is not stopping.
func (r *Reporter) Ready() bool { return r.Cluster.Ready() && !r.Transfers.Stopping() }

// Footprint returns about how much heap a report takes until it is sent.
func (r *Reporter) Footprint() int { return 2<<10*(len(r.Origins)-1) + 256*r.Cluster.View().Known() }

// Stats is the body of /stats. Its names are part of the interface.
type Stats struct {
	Node NodeStats `json:"node"`
	Traffic
	Errors       map[string]uint64     `json:"errors"`
	S3           S3Stats               `json:"s3"`
	GetLatencyMS Latency               `json:"get_latency_ms"`
	PutLatencyMS Latency               `json:"put_latency_ms"`
	Memory       MemoryStats           `json:"memory"`
	Disk         DiskStats             `json:"disk"`
	Connections  ConnectionStats       `json:"connections"`
	Budget       map[string]ClassStats `json:"budget"`
	Cluster      ClusterStats          `json:"cluster"`
	Pools        []PoolStats           `json:"pools"`
}

// NodeStats says which node is reporting.
type NodeStats struct {
	ID               string  `json:"id"`
	Address          string  `json:"address"`
	Version          string  `json:"version"`
	Ready            bool    `json:"ready"`
	UptimeSeconds    float64 `json:"uptime_seconds"`
	CPU              string  `json:"cpu"`
	Shards           int     `json:"shards"`
	Goroutines       int     `json:"goroutines"`
	Panics           uint64  `json:"panics"`
	AccessLogDropped uint64  `json:"access_log_dropped"`
}

// Traffic counts client requests.
type Traffic struct {
	// Hits and HitRatio count a read that was served from an origin as a hit.
	Hits     uint64  `json:"hits"`
	Misses   uint64  `json:"misses"`
	HitRatio float64 `json:"hit_ratio"`
	// CachedRatio is the share of all reads that memory, disk or a peer served.
	CachedRatio  float64           `json:"cached_ratio"`
	HitsByTier   map[string]uint64 `json:"hits_by_tier"`
	Puts         uint64            `json:"puts"`
	Deletes      uint64            `json:"deletes"`
	BytesRead    uint64            `json:"bytes_read"`
	BytesWritten uint64            `json:"bytes_written"`
}

// Latency is a histogram. Counts[i] is the number of requests that took at most
// Bounds[i]; the last count is of all.
type Latency struct {
	Bounds []float64 `json:"bounds"`
	Counts []uint64  `json:"counts"`
	Sum    float64   `json:"sum"`
}

// Space is the use of one tier.
type Space struct {
	UsedBytes int64 `json:"used_bytes"`
	SizeBytes int64 `json:"size_bytes"`
	Entries   int64 `json:"entries"`
}

// MemoryStats describes the memory tier, or a pool's part of it.
type MemoryStats struct {
	Space
	WithheldBytes int64  `json:"withheld_bytes"` // of the size, while the cgroup is short of memory
	DirtyBytes    int64  `json:"dirty_bytes"`
	Evictions     uint64 `json:"evictions"`
}

// DiskStats describes the disk tier.
type DiskStats struct {
	Space
	WithheldBytes int64  `json:"withheld_bytes"` // of the size, while the volume has less room
	Degraded      string `json:"degraded,omitempty"`
	DirectIO      bool   `json:"direct_io"`
	IOUring       bool   `json:"io_uring"`
	ReadBytes     uint64 `json:"read_bytes"`
	WrittenBytes  uint64 `json:"written_bytes"`
	Evictions     uint64 `json:"evictions"`
	Errors        uint64 `json:"errors"`
	Corruptions   uint64 `json:"corruptions"`
	WritesRefused uint64 `json:"writes_refused"`
	WritesFailed  uint64 `json:"writes_failed"`
}

// ClassStats describes one class of the memory budget.
type ClassStats struct {
	UsedBytes int64 `json:"used_bytes"`
	SizeBytes int64 `json:"size_bytes"`
	Waiting   int   `json:"waiting"`
}

// ConnectionStats describes the connections, ELCA and HTTP together.
type ConnectionStats struct {
	Open           int    `json:"open"`
	Refused        uint64 `json:"refused"`
	Shed           uint64 `json:"shed"`
	SplicedBytes   uint64 `json:"spliced_bytes"`
	SplicedHeld    int64  `json:"spliced_held_bytes"`
	UploadsAborted uint64 `json:"uploads_aborted"`
}

// ClusterStats describes this node's work for the cluster.
type ClusterStats struct {
	Active         int    `json:"nodes_active"`
	PendingRepair  uint64 `json:"pending_repair"`
	Forwarded      uint64 `json:"forwarded_writes"`
	FetchedBytes   uint64 `json:"fetched_bytes"`
	PushedBytes    uint64 `json:"pushed_bytes"`
	RepairedBytes  uint64 `json:"repaired_bytes"`
	RepairedKeys   uint64 `json:"repaired_keys"`
	PeerErrors     uint64 `json:"peer_errors"`
	GossipDropped  uint64 `json:"gossip_dropped"`
	Rejoins        uint64 `json:"rejoins"`
	HedgedReads    uint64 `json:"hedged_reads"`
	UnheardChunks  uint64 `json:"unheard_chunks"`
	RepeatedWrites uint64 `json:"repeated_writes"`
	// Withheld and Dropped count descriptors by cause.
	Withheld map[string]uint64 `json:"withheld"`
	Dropped  map[string]uint64 `json:"dropped"`
	// PoolsDiffer has, by member ID, the prefixes of the pools that differ from this node's.
	PoolsDiffer map[string][]string `json:"pools_differ,omitempty"`
}

// PoolStats describes one pool. A budget that pools share is under the prefix "".
type PoolStats struct {
	Prefix string `json:"prefix"`
	Traffic
	Memory MemoryStats  `json:"memory"`
	Disk   Space        `json:"disk"`
	Origin *OriginStats `json:"origin,omitempty"`
}

// OriginStats counts this node's requests to a pool's origin.
type OriginStats struct {
	Requests uint64 `json:"requests"`
	Bytes    uint64 `json:"bytes"`
	Retries  uint64 `json:"retries"`
	Errors   uint64 `json:"errors"`
}

// Stats returns the node's figures now.
func (r *Reporter) Stats() *Stats { return r.stats(r.Nodes()) }

func (r *Reporter) stats(nodes *Nodes) *Stats {
	st, c := r.Store.Stats(), r.Cluster
	s := &Stats{
		Node: NodeStats{
			ID: c.ID().String(), Address: r.Address, Version: r.Version, Ready: r.Ready(), UptimeSeconds: time.Since(r.Started).Seconds(),
			CPU: strings.TrimSpace(cpuid.CPU.BrandName), Shards: st.Shards, Goroutines: runtime.NumGoroutine(), Panics: r.Requests.Panics.Load(),
			AccessLogDropped: r.AccessLog.Dropped(),
		},
		Errors:       map[string]uint64{},
		S3:           r.Requests.S3.stats(),
		GetLatencyMS: r.Requests.latency(func(s *shard) *histogram { return &s.get }),
		PutLatencyMS: r.Requests.latency(func(s *shard) *histogram { return &s.put }),
		Memory:       memoryStats(st.Usage),
		Disk: DiskStats{
			Space: diskSpace(st.Usage), WithheldBytes: st.DiskWithheld, DirectIO: st.Direct, IOUring: st.IOUring,
			ReadBytes: st.DiskRead, WrittenBytes: st.DiskWritten, Evictions: st.DiskEvictions,
			Errors: st.DiskErrors, Corruptions: st.Corruptions, WritesRefused: st.WritesRefused, WritesFailed: st.WritesFailed,
		},
		Connections: ConnectionStats{
			Open: r.Governor.Connections(), Refused: r.Governor.Refused.Load(), Shed: r.Governor.Shed.Load(), UploadsAborted: st.UploadsAborted,
			SplicedBytes: r.Splicer.Sent(), SplicedHeld: r.Splicer.Held(),
		},
		Cluster: ClusterStats{
			Forwarded: c.Forwarded.Load(), FetchedBytes: c.FetchedBytes.Load(), PushedBytes: c.PushedBytes.Load(), RepairedBytes: c.RepairedBytes.Load(),
			RepairedKeys: c.RepairedKeys.Load(), PeerErrors: c.PeerErrors.Load(), GossipDropped: c.GossipDropped.Load(), Rejoins: c.Rejoins.Load(),
			HedgedReads: c.HedgedReads.Load(), UnheardChunks: c.UnheardChunks.Load(), RepeatedWrites: c.Repeated.Load(),
			Withheld: map[string]uint64{}, Dropped: map[string]uint64{}, PoolsDiffer: map[string][]string{},
		},
	}
	s.Budget = map[string]ClassStats{}
	for class, u := range r.Store.Budget().Usage() {
		s.Budget[class] = ClassStats{UsedBytes: u.Used, SizeBytes: u.Size, Waiting: u.Waiting}
	}
	for cause := range replication.Causes {
		s.Cluster.Withheld[cause.String()], s.Cluster.Dropped[cause.String()] = c.Withheld[cause].Load(), c.Dropped[cause].Load()
	}
	if err := r.Store.Health(); err != nil {
		s.Disk.Degraded = err.Error()
	}
	for code := wire.CodeBadRequest; code <= wire.CodeInternal; code++ {
		s.Errors[strings.ReplaceAll(code.Error(), " ", "_")] = r.Requests.errors[code].Load()
	}
	for _, n := range nodes.Nodes {
		if n.State == wire.StateActive.String() {
			s.Cluster.Active++
		}
		if len(n.PoolsDiffer) > 0 {
			s.Cluster.PoolsDiffer[n.ID] = n.PoolsDiffer
		}
		if n.Self {
			s.Cluster.PendingRepair = n.PendingRepair
		}
	}
	var total [countersCount]uint64
	for i, p := range r.Store.Pools() {
		counters := r.Requests.pool(i)
		for k, n := range counters {
			total[k] += n
		}
		ps := PoolStats{Prefix: p.Prefix(), Traffic: traffic(counters), Memory: memoryStats(st.Pools[i]), Disk: diskSpace(st.Pools[i])}
		if o := r.Origins[i]; o != nil {
			counted := OriginStats(o.Counters())
			ps.Origin = &counted
		}
		s.Pools = append(s.Pools, ps)
	}
	s.Traffic = traffic(total)
	return s
}

func memoryStats(u store.Usage) MemoryStats {
	return MemoryStats{
		Space: Space{u.MemoryUsed, u.MemorySize, u.MemoryEntries}, WithheldBytes: u.MemoryWithheld, DirtyBytes: u.Dirty, Evictions: u.MemoryEvictions,
	}
}

func diskSpace(u store.Usage) Space { return Space{u.DiskUsed, u.DiskSize, u.DiskEntries} }

func (r *Requests) pool(i int) (sum [countersCount]uint64) {
	for s := range r.shards {
		for k := range sum {
			sum[k] += r.shards[s].pools[i][k].Load()
		}
	}
	return sum
}

func traffic(c [countersCount]uint64) Traffic {
	t := Traffic{Misses: c[misses], Puts: c[puts], Deletes: c[deletes], BytesRead: c[bytesRead], BytesWritten: c[bytesWritten], HitsByTier: map[string]uint64{}}
	for tier := wire.TierMemory; tier <= wire.TierOrigin; tier++ {
		t.HitsByTier[tier.String()] = c[hits+tier]
		t.Hits += c[hits+tier]
	}
	if t.Hits > 0 {
		t.HitRatio = float64(t.Hits) / float64(t.Hits+t.Misses)
		t.CachedRatio = float64(t.Hits-c[hits+wire.TierOrigin]) / float64(t.Hits+t.Misses)
	}
	return t
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (r *Requests) latency(pick func(*shard) *histogram) (l Latency) {
	var total uint64
	for i := range len(bounds) + 1 {
		for s := range r.shards {
			total += pick(&r.shards[s]).buckets[i].Load()
		}
		l.Counts = append(l.Counts, total)
		if i < len(bounds) {
			l.Bounds = append(l.Bounds, milliseconds(bounds[i]))
		}
	}
	for s := range r.shards {
		l.Sum += milliseconds(time.Duration(pick(&r.shards[s]).sum.Load()))
	}
	return l
}

// Nodes is the body of /cluster.
type Nodes struct {
	Name     string   `json:"name"`
	Replicas int      `json:"replicas"`
	Nodes    []Member `json:"nodes"`
}

// Member is one of Nodes.
type Member struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	State   string `json:"state"`
	Self    bool   `json:"self"`
	// Share is the part of all keys that the member is to hold a copy of.
	Share           float64 `json:"share"`
	MemoryUsedBytes uint64  `json:"memory_used_bytes"`
	MemorySizeBytes uint64  `json:"memory_size_bytes"`
	DiskUsedBytes   uint64  `json:"disk_used_bytes"`
	DiskSizeBytes   uint64  `json:"disk_size_bytes"`
	PendingRepair   uint64  `json:"pending_repair"`
	Weight          float64 `json:"weight"`
	// Via is the member through which this node reaches it, if not directly.
	Via string `json:"via,omitempty"`
	// PoolsDiffer has the prefixes of the pools in which it differs from this node.
	PoolsDiffer []string `json:"pools_differ,omitempty"`
}

// Nodes returns this node, and the other members that have not left for good.
func (r *Reporter) Nodes() *Nodes {
	list, view, poolsDiffer := r.Cluster.Members(), r.Cluster.View(), r.Cluster.PoolsDiffer()
	nodes, shares := &Nodes{Name: list.Name, Replicas: list.Replicas}, view.Shares()
	for _, m := range list.Members {
		self := m.ID == list.From
		if !self && m.State == wire.StateLeft {
			continue
		}
		member := Member{
			ID: m.ID.String(), Address: m.Address, State: m.State.String(), Self: self, Share: shares[m.ID], PendingRepair: m.PendingRepair,
			MemoryUsedBytes: m.MemoryUsed, MemorySizeBytes: m.MemorySize, DiskUsedBytes: m.DiskUsed, DiskSizeBytes: m.DiskSize,
			Weight: float64(cmp.Or(m.Traits.Weight, 1000)) / 1000, PoolsDiffer: poolsDiffer[m.ID],
		}
		if p := view.Peer(m.ID); p != nil {
			member.Via = p.Via()
		}
		nodes.Nodes = append(nodes.Nodes, member)
	}
	return nodes
}
