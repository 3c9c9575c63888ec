package telemetry

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// Top is the body of /top, which is about the whole cluster. Its names are part of the interface.
type Top struct {
	// Nodes counts the live members, and Answered those whose figures are included.
	Nodes    int       `json:"nodes"`
	Answered int       `json:"answered"`
	Totals   *Totals   `json:"totals,omitempty"`
	Keys     []HotName `json:"keys"`
	Prefixes []HotName `json:"prefixes"`
}

// HotName is a key or a prefix, cut to 256 bytes.
type HotName struct {
	Name      string  `json:"name"`
	PerSecond float64 `json:"per_second"`
}

// Totals holds sums over nodes. The rates are of the last seconds, and the counts since each node's start.
type Totals struct {
	RequestsPerSecond     float64 `json:"requests_per_second"`
	BytesReadPerSecond    float64 `json:"bytes_read_per_second"`
	BytesWrittenPerSecond float64 `json:"bytes_written_per_second"`
	OriginBytesPerSecond  float64 `json:"origin_bytes_per_second"`

	CachedReads    uint64 `json:"cached_reads"`
	OriginReads    uint64 `json:"origin_reads"`
	Misses         uint64 `json:"misses"`
	OriginRequests uint64 `json:"origin_requests"`
	OriginBytes    uint64 `json:"origin_bytes"`
	// OriginPoolBytes is what clients have read from pools that have an origin, and SavedBytes
	// how much more that is than OriginBytes.
	OriginPoolBytes uint64 `json:"origin_pool_bytes"`
	SavedBytes      uint64 `json:"saved_bytes"`
	// MissesByCause has the cause "absent" for the misses that no other accounts for.
	MissesByCause map[string]uint64 `json:"misses_by_cause"`
}

func (t *Totals) add(u *Totals) {
	t.RequestsPerSecond += u.RequestsPerSecond
	t.BytesReadPerSecond += u.BytesReadPerSecond
	t.BytesWrittenPerSecond += u.BytesWrittenPerSecond
	t.OriginBytesPerSecond += u.OriginBytesPerSecond
	t.CachedReads += u.CachedReads
	t.OriginReads += u.OriginReads
	t.Misses += u.Misses
	t.OriginRequests += u.OriginRequests
	t.OriginBytes += u.OriginBytes
	t.OriginPoolBytes += u.OriginPoolBytes
	for cause := range t.MissesByCause {
		t.MissesByCause[cause] += u.MissesByCause[cause]
	}
}

// activity is one node's part of a Top, as it travels between nodes, or the sum of several.
type activity struct {
	Totals         Totals
	Keys, Prefixes []nameRate
}

const (
	// namesShared is how many keys, and how many prefixes, a node reports to another. It is more
	// than namesShown, because the caller may not be allowed to see some of them.
	namesShared = 64
	namesMerged = 512
	namesShown  = 20
	// TopFootprint is about the heap that a Top, a node's part of one, or the history takes until it is sent.
	TopFootprint = 256 << 10

	// gatherTimeout bounds the wait for the other nodes, and is also how long their answers are reused.
	gatherTimeout = time.Second
)

// ownActivity returns this node's part of a Top.
func (r *Reporter) ownActivity() *activity {
	a := new(activity)
	a.Keys, a.Prefixes = r.Requests.Hot.hottest(time.Now(), namesShared)
	now, t := r.read(), &a.Totals
	all := traffic(now.counters)
	t.OriginReads = all.HitsByTier[wire.TierOrigin.String()]
	t.CachedReads, t.Misses, t.OriginBytes = all.Hits-t.OriginReads, all.Misses, now.originBytes
	for i, o := range r.Origins {
		if o != nil {
			t.OriginRequests += o.Counters().Requests
			t.OriginPoolBytes += r.Requests.pool(i)[bytesRead]
		}
	}
	t.MissesByCause = map[string]uint64{"chunk_unheard": r.Cluster.UnheardChunks.Load()}
	for cause := range replication.Causes {
		t.MissesByCause[cause.String()] = r.Cluster.Withheld[cause].Load()
	}
	if recent := r.history.last(3); len(recent) > 0 {
		then := recent[0]
		before, seconds := traffic(then.counters), max(now.uptime-then.uptime, time.Second).Seconds()
		requests := func(t Traffic) uint64 { return t.Hits + t.Misses + t.Puts + t.Deletes }
		// The reading may be the newer of the two.
		rate := func(after, before uint64) float64 { return float64(excess(after, before)) / seconds }
		t.RequestsPerSecond, t.OriginBytesPerSecond = rate(requests(all), requests(before)), rate(now.originBytes, then.originBytes)
		t.BytesReadPerSecond, t.BytesWrittenPerSecond = rate(all.BytesRead, before.BytesRead), rate(all.BytesWritten, before.BytesWritten)
	}
	return a
}

// excess returns by how much a exceeds b, or 0.
func excess(a, b uint64) uint64 { return a - min(a, b) }

// OwnTop returns this node's answer to another's wire.TypeTop.
func (r *Reporter) OwnTop() ([]byte, error) { return json.Marshal(r.ownActivity()) }

// others is the last sum of the other nodes' activities, which all callers share.
type others struct {
	mu              sync.Mutex
	at              time.Time
	sum             activity
	asked, answered int
}

func (a *activity) add(b *activity) {
	a.Totals.add(&b.Totals)
	a.Keys, a.Prefixes = merge(a.Keys, b.Keys), merge(a.Prefixes, b.Prefixes)
}

func merge(sum, more []nameRate) []nameRate {
	for _, m := range more {
		if i := slices.IndexFunc(sum, func(s nameRate) bool { return string(s.Name) == string(m.Name) }); i >= 0 {
			sum[i].Rate += m.Rate
		} else {
			sum = append(sum, m)
		}
	}
	slices.SortFunc(sum, hottestFirst)
	return sum[:min(len(sum), namesMerged)]
}

// addOthers adds the other nodes' activities to this node's.
func (r *Reporter) addOthers(own *activity) (asked, answered int) {
	o := &r.others
	o.mu.Lock()
	defer o.mu.Unlock()
	if time.Since(o.at) > gatherTimeout {
		// The caller's context is not used, because other callers wait for the same result.
		ctx, cancel := context.WithTimeout(context.Background(), gatherTimeout)
		defer cancel()
		o.sum, o.answered = activity{Totals: Totals{MissesByCause: map[string]uint64{}}}, 0
		for cause := range own.Totals.MissesByCause {
			o.sum.Totals.MissesByCause[cause] = 0
		}
		o.asked = r.Cluster.AskAll(ctx, wire.TypeTop, []byte{TopLocal}, func(reply []byte) {
			var a activity
			if json.Unmarshal(reply, &a) == nil { // else it shows as not having answered
				o.sum.add(&a)
				o.answered++
			}
		})
		o.at = time.Now()
	}
	own.add(&o.sum)
	return o.asked, o.answered
}

// Top returns as much of the cluster's activity as a caller may see.
func (r *Reporter) Top(g *auth.Grant) *Top {
	a := r.ownActivity()
	asked, answered := r.addOthers(a)
	top := &Top{Nodes: asked + 1, Answered: answered + 1, Keys: visible(g, a.Keys), Prefixes: visible(g, a.Prefixes)}
	if g.PermitNode(wire.AccessRead) != nil {
		return top
	}
	t := &a.Totals
	absent := t.Misses
	for _, n := range t.MissesByCause {
		absent = excess(absent, n)
	}
	t.MissesByCause["absent"], t.SavedBytes = absent, excess(t.OriginPoolBytes, t.OriginBytes)
	top.Totals = t
	return top
}

// visible returns the names that the caller may see. It checks a key as if it were a prefix,
// because the key may have been cut short, and the rest may put it in a closed pool.
func visible(g *auth.Grant, list []nameRate) []HotName {
	shown := []HotName{}
	for _, r := range list {
		if len(shown) < namesShown && g.PermitAll(wire.AccessRead, r.Name) == nil {
			shown = append(shown, HotName{string(r.Name), r.Rate})
		}
	}
	return shown
}

// TopLocal is the whole payload of a Top frame that asks a node for its own part only.
// Only peers may send it.
const TopLocal = 1
