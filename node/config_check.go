package node

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/settings"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// minBudget is the least memory or disk that a node or a pool can work with.
const minBudget = 1 << 20

// checker validates a Config. It keeps only the first error, so that a rule can be one statement
// with no error handling after it. Its methods take a setting's name as key: "memory.size", or just
// "ttl" within a pool.
type checker struct {
	table string // the pool being checked, if any
	err   *settings.Error
}

func (k *checker) add(key string, err error) {
	if err != nil && k.err == nil {
		k.err = &settings.Error{Table: k.table, Key: key, Err: err}
	}
}

func (k *checker) failf(key, format string, args ...any) { k.add(key, fmt.Errorf(format, args...)) }

func (k *checker) node(n NodeConfig) {
	k.address("node.listen", n.Listen)
	if n.HTTP != "" && k.address("node.http", n.HTTP).port != 0 && n.HTTP == n.Listen {
		k.failf("node.http", "%s is node.listen too: each needs its own port", n.HTTP)
	}
	if n.Advertise != "" {
		k.dialable("node.advertise", n.Advertise)
	}
	if longest := len(syscall.RawSockaddrUnix{}.Path) - 1; len(n.Socket) > longest {
		k.failf("node.socket", "the path has %d bytes, and this system allows a socket %d", len(n.Socket), longest)
	}
	k.between("node.shards", n.Shards, 0, 256)
	k.oneOf("node.log_level", n.LogLevel, "debug", "info", "warn", "error")
	k.oneOf("node.log_format", n.LogFormat, "text", "json")
}

func (k *checker) s3(c Config) {
	listen := c.S3.Listen
	if listen == "" {
		return
	}
	k.duration("s3.upload_ttl", c.S3.UploadTTL)
	if k.address("s3.listen", listen).port != 0 && (listen == c.Node.Listen || listen == c.Node.HTTP) {
		k.failf("s3.listen", "%s is node.listen or node.http too: each needs its own port", listen)
	}
}

func (k *checker) memory(m MemoryConfig) {
	k.budget("memory.size", m.Size)
	k.policy("memory.", m.Policy, m.LRUInsertionPoint, m.SLRUPages)
	if inRange := m.DirtyShare > 0 && m.DirtyShare <= 1; !inRange { // written so that NaN is out of range
		k.failf("memory.dirty_share", "%v is out of range: use above 0, up to 1", m.DirtyShare)
	}
}

func (k *checker) disk(d DiskConfig) {
	if d.Size != 0 {
		k.budget("disk.size", d.Size)
	}
	k.add("disk.policy", store.Policy{Name: d.Policy}.Validate())
	k.writeMode("disk.write", d.Write, d)
	k.duration("disk.sync_delay", d.SyncDelay)
	k.notNegative("disk.daily_writes", d.DailyWrites)
}

func (k *checker) cluster(c ClusterConfig) {
	if c.Name == "" || len(c.Name) > 255 {
		k.failf("cluster.name", "must have 1 to 255 bytes")
	}
	for _, seed := range c.Seeds {
		k.dialable("cluster.seeds", seed)
	}
	k.between("cluster.replicas", c.Replicas, 1, 16)
	k.between("cluster.virtual_nodes", c.VirtualNodes, 1, 4096)
	k.weight(c.Weight)
	k.duration("cluster.gossip_interval", c.GossipInterval)
	k.duration("cluster.failure_timeout", c.FailureTimeout)
	// The error names the setting that the user has changed, because that one has a file or a
	// variable to point to.
	switch {
	case c.FailureTimeout >= 5*c.GossipInterval:
	case c.FailureTimeout == defaultFailureTimeout:
		k.failf("cluster.gossip_interval", "%v is over a fifth of cluster.failure_timeout (%v), so healthy nodes would fail",
			c.GossipInterval, c.FailureTimeout)
	default:
		k.failf("cluster.failure_timeout", "%v is less than 5 times cluster.gossip_interval (%v), so healthy nodes would fail",
			c.FailureTimeout, c.GossipInterval)
	}
	if c.RepairRate <= 0 {
		k.failf("cluster.repair_rate", "must be above 0")
	}
	k.oneOf("cluster.chunk_hash", c.ChunkHash, wire.HashFarm.String(), wire.HashBLAKE3.String())
}

func (k *checker) weight(w float64) {
	inRange := w >= 0.01 && w <= 100 // written so that NaN is out of range
	if !inRange {
		k.failf("cluster.weight", "%v is out of range: use 0.01 to 100", w)
	}
}

func (k *checker) limits(l LimitsConfig) {
	k.notNegative("limits.connections", int64(l.Connections))
	k.duration("limits.idle_timeout", l.IdleTimeout)
	k.duration("limits.stall_timeout", l.StallTimeout)
	k.duration("limits.request_timeout", l.RequestTimeout)
	if l.ShutdownTimeout != 0 {
		k.duration("limits.shutdown_timeout", l.ShutdownTimeout)
	}
	if l.MaxValueSize != 0 {
		k.budget("limits.max_value_size", l.MaxValueSize)
	}
}

// pool checks c.Pools[i]. The pools before it must have been checked already.
func (k *checker) pool(c Config, i int) {
	p := c.Pools[i]
	if p.Prefix == "" || len(p.Prefix) > wire.MaxKey {
		k.failf("prefix", "is required, and has 1 to %d bytes", wire.MaxKey)
	}
	memoryLeft, diskLeft := c.Memory.Size, c.Disk.Size
	for j, earlier := range c.Pools[:i] {
		if earlier.Prefix == p.Prefix {
			k.failf("prefix", "is repeated: pools number %d and %d both have it", j+1, i+1)
		}
		memoryLeft, diskLeft = memoryLeft-earlier.Memory, diskLeft-earlier.Disk
	}
	if p.Disk > 0 && c.Disk.Size == 0 {
		k.failf("disk", "needs a disk tier, but disk.size is 0")
	}
	if p.Borrow && p.Memory == 0 && p.Disk == 0 {
		k.failf("borrow", "needs a memory or disk budget: without one, the pool shares all that no pool has taken")
	}
	k.poolBudget("memory", p.Memory, memoryLeft, c.Memory.Size)
	k.poolBudget("disk", p.Disk, diskLeft, c.Disk.Size)
	k.policy("", p.Policy, p.LRUInsertionPoint, p.SLRUPages)
	if p.Replicas < 0 || p.Replicas > c.Cluster.Replicas {
		k.failf("replicas", "%d is out of range: use 1 to cluster.replicas, which is %d", p.Replicas, c.Cluster.Replicas)
	}
	k.writeMode("write", p.Write, c.Disk)
	k.notNegative("ttl", int64(p.TTL))
	k.origin(p)
	k.bucketOrigin(c, p)
	k.originKind(p)
}

// poolBudget checks a pool's budget in one tier against what the earlier pools have left.
func (k *checker) poolBudget(tier string, size, left, total int64) {
	if size != 0 {
		k.budget(tier, size)
	}
	if size > left {
		k.failf(tier, "the pools exceed %s.size (%s): this one asks for %s, and %s is left",
			tier, settings.FormatSize(total), settings.FormatSize(size), settings.FormatSize(left))
	}
}

func (k *checker) origin(p PoolConfig) {
	if p.Origin == "" {
		if len(p.OriginHeaders) > 0 || p.OriginCA != "" || p.OriginConcurrency != 0 || p.OriginTimeout != 0 {
			k.failf("origin", "is missing, but the pool has other origin_ settings")
		}
		return
	}
	k.add("origin", origin.CheckURL(p.Origin))
	k.add("origin_headers", origin.CheckHeaders(p.OriginHeaders))
	if p.OriginCA != "" {
		k.add("origin_ca", origin.CheckCA(p.OriginCA))
	}
	k.between("origin_concurrency", p.OriginConcurrency, 1, 4096)
	k.duration("origin_timeout", p.OriginTimeout)
}

func (k *checker) policy(section, name string, point float64, pages []int) {
	k.add(section+"policy", store.Policy{Name: name}.Validate())
	k.add(section+"lru_insertion_point", store.Policy{InsertionPoint: point}.Validate())
	k.add(section+"slru_pages", store.Policy{Pages: pages}.Validate())
}

func (k *checker) writeMode(key, name string, disk DiskConfig) {
	mode, err := wire.ParseWriteMode(name)
	k.add(key, err)
	if mode == wire.WriteThrough && disk.Size == 0 {
		k.failf(key, "through needs a disk tier, but disk.size is 0")
	}
}

func (k *checker) budget(key string, size int64) {
	if size < minBudget {
		k.failf(key, "%s is too small: the least is %s", settings.FormatSize(size), settings.FormatSize(minBudget))
	}
}

// duration checks a timeout or an interval. The upper bound keeps sums and multiples of such
// settings from overflowing.
func (k *checker) duration(key string, d time.Duration) {
	if d < time.Millisecond || d > 365*24*time.Hour {
		k.failf(key, "%v is out of range: use 1ms to 365d", d)
	}
}

func (k *checker) between(key string, n, least, most int) {
	if n < least || n > most {
		k.failf(key, "%d is out of range: use %d to %d", n, least, most)
	}
}

func (k *checker) notNegative(key string, n int64) {
	if n < 0 {
		k.failf(key, "must not be negative")
	}
}

func (k *checker) oneOf(key, value string, choices ...string) {
	if !slices.Contains(choices, value) {
		k.failf(key, "%.40q is not one of %s", value, strings.Join(choices, ", "))
	}
}

// file checks that a path, if one is given, names a file. The error for a missing file leaves the
// path out, because people paste a secret where its file's name belongs.
func (k *checker) file(key, path string) {
	if path == "" {
		return
	}
	info, err := os.Stat(path)
	if err != nil {
		k.failf(key, "must be the path of a file: %w", errors.Unwrap(err))
	} else if info.IsDir() {
		k.failf(key, "%s is a directory, not a file", path)
	}
}
