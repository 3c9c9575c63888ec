package telemetry

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/VictoriaMetrics/metrics"

	"github.com/elcache/elcache/wire"
)

// exposition writes metric families. The library formats the samples, but
// writes no help text and escapes no label, so that is done here.
type exposition struct {
	w    io.Writer
	name string
}

func (e *exposition) family(name, kind, help string) {
	e.name = "elcache_" + name
	_, _ = fmt.Fprintf(e.w, "# HELP %s %s\n# TYPE %s %s\n", e.name, help, e.name, kind) // the client is gone
}

// samplesOnly drops the HELP and TYPE lines that the library adds, each in a write of its
// own, once an embedding program has called metrics.ExposeMetadata.
type samplesOnly struct{ io.Writer }

func (w samplesOnly) Write(line []byte) (int, error) {
	if bytes.HasPrefix(line, []byte("#")) {
		return len(line), nil
	}
	return w.Writer.Write(line)
}

// labels takes names and values in turn.
func labels(pairs ...string) string {
	if len(pairs) == 0 {
		return ""
	}
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	var list []string
	for pair := range slices.Chunk(pairs, 2) {
		list = append(list, pair[0]+`="`+escape.Replace(strings.ToValidUTF8(pair[1], "\uFFFD"))+`"`)
	}
	return "{" + strings.Join(list, ",") + "}"
}

func (e *exposition) sample(value uint64, pairs ...string) {
	metrics.WriteGaugeUint64(samplesOnly{e.w}, e.name+labels(pairs...), value)
}

func (e *exposition) counter(name, help string, value uint64) {
	e.family(name+"_total", "counter", help)
	e.sample(value)
}

func (e *exposition) gauge(name, help string, value int64) {
	e.family(name, "gauge", help)
	e.sample(uint64(value))
}

func (e *exposition) byLabel(name, help, label string, values map[string]uint64) {
	e.family(name+"_total", "counter", help)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		e.sample(values[key], label, key)
	}
}

func (e *exposition) histogram(name, help string, l Latency) {
	e.family(name, "histogram", help)
	for i, count := range l.Counts {
		le := "+Inf"
		if i < len(l.Bounds) {
			le = fmt.Sprint(l.Bounds[i])
		}
		metrics.WriteCounterUint64(samplesOnly{e.w}, e.name+"_bucket"+labels("le", le), count)
	}
	metrics.WriteCounterFloat64(samplesOnly{e.w}, e.name+"_sum", l.Sum)
	metrics.WriteCounterUint64(samplesOnly{e.w}, e.name+"_count", l.Counts[len(l.Counts)-1])
}

func oneIf(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

// WritePrometheus writes the body of /metrics.
func (r *Reporter) WritePrometheus(w io.Writer) {
	nodes := r.Nodes()
	s, e := r.stats(nodes), &exposition{w: w}
	e.counter("cache_hits", "Client reads that were served, from an origin too.", s.Hits)
	e.counter("cache_misses", "Client reads that found nothing.", s.Misses)
	e.counter("bytes_read", "Bytes of values sent to clients.", s.BytesRead)
	e.counter("bytes_written", "Bytes of values received from clients.", s.BytesWritten)
	e.gauge("memory_cache_size_bytes", "Memory that the cache's entries and index take.", s.Memory.UsedBytes)
	e.gauge("disk_cache_size_bytes", "Disk space that the cache takes.", s.Disk.UsedBytes)
	e.gauge("cluster_nodes_active", "Members in the active state, this node included.", int64(s.Cluster.Active))
	e.histogram("get_latency_ms", "Time from a read's arrival to its first byte.", s.GetLatencyMS)
	e.histogram("put_latency_ms", "Time from a write's arrival to its acknowledgement.", s.PutLatencyMS)

	e.byLabel("tier_hits", "Hits by the tier that had the first byte.", "tier", s.HitsByTier)
	e.byLabel("request_errors", "Client requests that failed, other than misses.", "code", s.Errors)
	e.byLabel("s3_requests", "Requests to the S3 port.", "method", s.S3.Requests)
	e.byLabel("s3_errors", "Errors that the S3 port has sent, by S3's code.", "code", s.S3.Errors)
	e.counter("puts", "Puts and appends acknowledged to clients.", s.Puts)
	e.counter("deletes", "Deletes acknowledged to clients.", s.Deletes)
	e.counter("panics", "Requests that panicked and lost their connection.", s.Node.Panics)
	e.counter("access_log_dropped", "Lines that the access log has lost.", s.Node.AccessLogDropped)
	e.family("build_info", "gauge", "Always 1, with the node's version.")
	e.sample(1, "version", s.Node.Version)
	e.gauge("ready", "Whether /ready answers 200.", oneIf(s.Node.Ready))
	e.gauge("connections", "Open ELCA, HTTP and S3 connections.", int64(s.Connections.Open))
	e.counter("connections_refused", "Connections turned away, as over the limit.", s.Connections.Refused)
	e.counter("connections_shed", "Stalled connections closed for their memory.", s.Connections.Shed)
	e.counter("spliced_bytes", "Bytes sent to clients and peers without a copy.", s.Connections.SplicedBytes)
	e.gauge("spliced_held_bytes", "Size of the spliced pages that sockets have yet to send.", s.Connections.SplicedHeld)
	e.counter("uploads_aborted", "Stalled uploads ended while others waited for memory.", s.Connections.UploadsAborted)
	e.budget(s.Budget)
	e.tiers(s)
	e.pools(s.Pools)
	e.cluster(&s.Cluster, nodes.Nodes)
	e.process()
}

func (e *exposition) budget(classes map[string]ClassStats) {
	each := func(name, help string, value func(ClassStats) int64) {
		e.family(name, "gauge", help)
		for _, class := range slices.Sorted(maps.Keys(classes)) {
			e.sample(uint64(value(classes[class])), "class", class)
		}
	}
	each("budget_used_bytes", "Memory in flight, by class.", func(c ClassStats) int64 { return c.UsedBytes })
	each("budget_limit_bytes", "The memory that a class may take.", func(c ClassStats) int64 { return c.SizeBytes })
	each("budget_waiting", "Requests and transfers that wait for memory, by class.", func(c ClassStats) int64 { return int64(c.Waiting) })
}

func (e *exposition) tiers(s *Stats) {
	e.gauge("memory_limit_bytes", "The memory tier's budget.", s.Memory.SizeBytes)
	e.gauge("memory_withheld_bytes", "The part of the budget that the cgroup has no room for.", s.Memory.WithheldBytes)
	e.gauge("memory_entries", "Descriptors and chunks in memory.", s.Memory.Entries)
	e.gauge("memory_dirty_bytes", "Memory that waits for the disk.", s.Memory.DirtyBytes)
	e.counter("memory_evictions", "Entries evicted from memory.", s.Memory.Evictions)
	e.gauge("disk_limit_bytes", "The disk tier's budget.", s.Disk.SizeBytes)
	e.gauge("disk_withheld_bytes", "The part of the budget that the volume has no room for.", s.Disk.WithheldBytes)
	e.gauge("disk_entries", "Descriptors and chunks on the disk.", s.Disk.Entries)
	e.gauge("disk_degraded", "Whether the disk is full, failing, hung or gone.", oneIf(s.Disk.Degraded != ""))
	e.counter("disk_read_bytes", "Bytes read from the disk.", s.Disk.ReadBytes)
	e.counter("disk_written_bytes", "Bytes written to the disk.", s.Disk.WrittenBytes)
	e.counter("disk_evictions", "Entries evicted from the disk.", s.Disk.Evictions)
	e.counter("disk_errors", "Failed disk operations.", s.Disk.Errors)
	e.counter("disk_corruptions", "Damaged chunks and records that were dropped.", s.Disk.Corruptions)
	e.counter("disk_writes_refused", "Entries that the daily write budget kept off the disk.", s.Disk.WritesRefused)
	e.counter("disk_writes_failed", "Entries that the disk could not take.", s.Disk.WritesFailed)
}

func (e *exposition) pools(pools []PoolStats) {
	each := func(name, kind, help string, value func(PoolStats) uint64) {
		e.family(name, kind, help)
		for _, p := range pools {
			e.sample(value(p), "pool", p.Prefix)
		}
	}
	each("pool_hits_total", "counter", "Hits by pool.", func(p PoolStats) uint64 { return p.Hits })
	each("pool_cached_reads_total", "counter", "Hits by pool that memory, disk or a peer served.", func(p PoolStats) uint64 {
		return p.Hits - p.HitsByTier[wire.TierOrigin.String()]
	})
	each("pool_misses_total", "counter", "Misses by pool.", func(p PoolStats) uint64 { return p.Misses })
	each("pool_puts_total", "counter", "Puts and appends by pool.", func(p PoolStats) uint64 { return p.Puts })
	each("pool_read_bytes_total", "counter", "Bytes sent to clients by pool.", func(p PoolStats) uint64 { return p.BytesRead })
	each("pool_written_bytes_total", "counter", "Bytes received from clients by pool.", func(p PoolStats) uint64 { return p.BytesWritten })
	each("pool_memory_bytes", "gauge", "Use of a pool's memory budget.", func(p PoolStats) uint64 { return uint64(p.Memory.UsedBytes) })
	each("pool_memory_limit_bytes", "gauge", "A pool's memory budget; 0 if it shares.", func(p PoolStats) uint64 { return uint64(p.Memory.SizeBytes) })
	each("pool_memory_evictions_total", "counter", "Entries evicted from a pool's memory.", func(p PoolStats) uint64 { return p.Memory.Evictions })
	each("pool_disk_bytes", "gauge", "Use of a pool's disk budget.", func(p PoolStats) uint64 { return uint64(p.Disk.UsedBytes) })
	each("pool_disk_limit_bytes", "gauge", "A pool's disk budget; 0 if it shares.", func(p PoolStats) uint64 { return uint64(p.Disk.SizeBytes) })
	pools = slices.DeleteFunc(slices.Clone(pools), func(p PoolStats) bool { return p.Origin == nil })
	if len(pools) == 0 {
		return
	}
	each("origin_requests_total", "counter", "Requests sent to a pool's origin.", func(p PoolStats) uint64 { return p.Origin.Requests })
	each("origin_bytes_total", "counter", "Bytes read from a pool's origin.", func(p PoolStats) uint64 { return p.Origin.Bytes })
	each("origin_retries_total", "counter", "Requests to a pool's origin that were repeated.", func(p PoolStats) uint64 { return p.Origin.Retries })
	each("origin_errors_total", "counter", "Reads, listings and writes at a pool's origin that failed for good.", func(p PoolStats) uint64 { return p.Origin.Errors })
}

func (e *exposition) cluster(c *ClusterStats, members []Member) {
	e.gauge("repair_pending", "Entries that this node has yet to hand off or copy to their owners.", int64(c.PendingRepair))
	e.counter("repair_bytes", "Bytes that repair brought to this node.", c.RepairedBytes)
	e.counter("repair_keys", "Descriptors that repair brought to this node.", c.RepairedKeys)
	e.counter("peer_forwarded_writes", "Writes handed to their key's leader.", c.Forwarded)
	e.counter("peer_fetched_bytes", "Bytes of chunks fetched from peers for reads.", c.FetchedBytes)
	e.counter("peer_pushed_bytes", "Bytes of chunks sent to their owners for writes.", c.PushedBytes)
	e.counter("peer_errors", "Requests that did not reach a peer.", c.PeerErrors)
	e.counter("gossip_dropped", "Pushes that came faster than they were merged.", c.GossipDropped)
	e.counter("rejoins", "Times that this node had to catch up while running.", c.Rejoins)
	e.counter("peer_hedged_reads", "Reads that asked a second owner because the first was slow.", c.HedgedReads)
	e.counter("peer_unheard_chunks", "Misses of a chunk while one of its owners did not answer.", c.UnheardChunks)
	e.counter("repeated_writes", "Attempts at a write that had taken effect already.", c.RepeatedWrites)
	e.byLabel("descriptors_withheld", "Lookups of a descriptor that this node holds and may not serve.", "cause", c.Withheld)
	e.byLabel("descriptors_dropped", "Descriptors discarded after a change of members.", "cause", c.Dropped)
	e.gauge("members_with_other_pools", "Live members whose pools differ from this node's.", int64(len(c.PoolsDiffer)))
	e.family("cluster_members", "gauge", "Members by state, as this node sees them.")
	for _, state := range []string{"joining", "active", "leaving", "failed"} {
		others := slices.DeleteFunc(slices.Clone(members), func(m Member) bool { return m.State != state })
		e.sample(uint64(len(others)), "state", state)
	}
	each := func(name, help string, value func(Member) uint64) {
		e.family(name, "gauge", help)
		for _, m := range members {
			e.sample(value(m), "member", m.ID, "address", m.Address)
		}
	}
	each("member_memory_bytes", "Memory that a member last said it uses.", func(m Member) uint64 { return m.MemoryUsedBytes })
	each("member_disk_bytes", "Disk space that a member last said it uses.", func(m Member) uint64 { return m.DiskUsedBytes })
	each("member_repair_pending", "Repair that a member last said it has left.", func(m Member) uint64 { return m.PendingRepair })
}

// process passes on those of the library's figures that have standard names.
func (e *exposition) process() {
	kept := map[string][2]string{
		"process_cpu_seconds_total":     {"counter", "User and system CPU time."},
		"process_resident_memory_bytes": {"gauge", "Resident memory."},
		"process_start_time_seconds":    {"gauge", "When the process started, in Unix time."},
		"process_open_fds":              {"gauge", "Open file descriptors."},
		"process_max_fds":               {"gauge", "The limit on open file descriptors."},
		"go_goroutines":                 {"gauge", "Goroutines that exist."},
		"go_memstats_heap_inuse_bytes":  {"gauge", "Go heap in use."},
	}
	var all strings.Builder
	metrics.WriteProcessMetrics(&all)
	metrics.WriteFDMetrics(&all)
	for line := range strings.Lines(all.String()) {
		name, _, _ := strings.Cut(line, " ")
		if k, ok := kept[name]; ok {
			_, _ = fmt.Fprintf(e.w, "# HELP %s %s\n# TYPE %s %s\n%s", name, k[1], name, k[0], line) // the client is gone
			delete(kept, name)
		}
	}
}
