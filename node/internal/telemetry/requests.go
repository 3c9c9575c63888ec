// Package telemetry counts a node's work, and reports it as Prometheus text and as JSON.
//
// The servers count client requests in Requests (requests.go), and sample their keys in Hot
// (hot.go). Both are on the path of every request, so they allocate nothing and never wait for a
// lock; only counting an S3 error takes one. Reporter (stats.go) reads them, and the other
// packages' own counters, when a report is asked for or the history takes a reading. prometheus.go,
// history.go and top.go are the other reports.
//
// Metric names and JSON fields are a released interface. To add a metric, give Stats a field, fill
// it in Reporter.stats, write it in prometheus.go, and list both names in
// docs/reference/monitoring.md, which a test checks.
package telemetry

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

// bounds are the upper ends of the latency buckets.
var bounds = [...]time.Duration{
	10 * time.Microsecond, 25 * time.Microsecond, 50 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second,
}

type histogram struct {
	buckets [len(bounds) + 1]atomic.Uint64
	sum     atomic.Int64
}

func (h *histogram) observe(d time.Duration, times uint64) {
	i := 0
	for i < len(bounds) && d > bounds[i] {
		i++
	}
	h.buckets[i].Add(times)
	h.sum.Add(int64(d) * int64(times))
}

// The indexes of one pool's counters.
const (
	hits          = iota // the first of four, which are indexed by wire.Tier
	misses        = hits + 4
	puts          = misses + 1
	deletes       = puts + 1
	bytesRead     = deletes + 1
	bytesWritten  = bytesRead + 1
	countersCount = bytesWritten + 1
)

// shard is one copy of every counter. A writer picks a shard at random, so that cores seldom
// contend for a cache line, and a reader adds up all of them.
type shard struct {
	get, put histogram
	pools    [][countersCount]atomic.Uint64
	_        [64]byte
}

// Requests counts client requests. Those between nodes are left out, so that the
// cluster's sum counts each once.
type Requests struct {
	shards [16]shard
	errors [wire.CodeInternal + 1]atomic.Uint64
	Hot    Hot
	Panics atomic.Uint64
	S3     S3Requests
}

// NewRequests returns counters for the given number of pools.
func NewRequests(pools int) *Requests {
	r := new(Requests)
	for i := range r.shards {
		// The spare element keeps the next shard's counters off this one's last cache line.
		r.shards[i].pools = make([][countersCount]atomic.Uint64, pools, pools+1)
	}
	return r
}

// Tally collects the counts of a batch of requests in plain integers, so that the batch costs only
// a few atomic additions. It belongs to one goroutine. The zero Tally is empty.
type Tally struct {
	pool     int
	counters [countersCount]uint64
	gets     uint64
	writes   uint64
}

// of returns the counters for pool. A tally has room for one pool only, so a change of pool flushes
// the counters of the previous one.
func (t *Tally) of(r *Requests, pool int) *[countersCount]uint64 {
	if pool != t.pool {
		t.flushCounters(r.shard())
		t.pool = pool
	}
	return &t.counters
}

// Hit counts a read that was served, with the bytes sent so far.
func (t *Tally) Hit(r *Requests, pool int, tier wire.Tier, bytes int64) {
	c := t.of(r, pool)
	c[hits+tier]++
	c[bytesRead] += uint64(bytes)
	t.gets++
}

// Miss counts a read that found nothing.
func (t *Tally) Miss(r *Requests, pool int) {
	t.of(r, pool)[misses]++
	t.gets++
}

// Put counts a put or an append, with the bytes that came in it.
func (t *Tally) Put(r *Requests, pool int, bytes int64) {
	c := t.of(r, pool)
	c[puts]++
	c[bytesWritten] += uint64(bytes)
	t.writes++
}

// Delete counts a delete.
func (t *Tally) Delete(r *Requests, pool int) { t.of(r, pool)[deletes]++ }

func (r *Requests) shard() *shard { return &r.shards[rand.N(len(r.shards))] }

func (t *Tally) flushCounters(s *shard) {
	for i, n := range t.counters {
		if n != 0 {
			s.pools[t.pool][i].Add(n)
			t.counters[i] = 0
		}
	}
}

// Flush adds the tally to r and empties it. Its requests began at start.
func (t *Tally) Flush(r *Requests, start time.Time) {
	s := r.shard()
	t.flushCounters(s)
	if t.gets+t.writes == 0 {
		return
	}
	took := time.Since(start)
	if t.gets > 0 {
		s.get.observe(took, t.gets)
	}
	if t.writes > 0 {
		s.put.observe(took, t.writes)
	}
	t.gets, t.writes = 0, 0
}

// Read counts one read that began at start and has its first byte, or has failed.
func (r *Requests) Read(pool int, tier wire.Tier, start time.Time, err error) {
	var t Tally
	switch {
	case err == nil:
		t.Hit(r, pool, tier, 0)
	case wire.CodeOf(err) == wire.CodeNotFound:
		t.Miss(r, pool)
	}
	t.Flush(r, start)
}

// Wrote counts one put or append that began at start.
func (r *Requests) Wrote(pool int, bytes int64, start time.Time) {
	var t Tally
	t.Put(r, pool, bytes)
	t.Flush(r, start)
}

// Deleted counts one delete.
func (r *Requests) Deleted(pool int) { r.shard().pools[pool][deletes].Add(1) }

// Sent counts bytes of values that went to a client.
func (r *Requests) Sent(pool int, bytes int64) { r.shard().pools[pool][bytesRead].Add(uint64(bytes)) }

// Received counts bytes of chunks that came from a client.
func (r *Requests) Received(pool int, bytes int64) {
	r.shard().pools[pool][bytesWritten].Add(uint64(bytes))
}

// Failed counts an error that was sent to a client. A miss is not one.
func (r *Requests) Failed(code wire.Code) {
	if code != wire.CodeNotFound && code <= wire.CodeInternal {
		r.errors[code].Add(1)
	}
}
