package telemetry

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"sync"
	"time"
)

const (
	tickInterval = 2 * time.Second
	readingsKept = int(5*time.Minute/tickInterval) + 1
)

// reading is the request counters at one moment.
type reading struct {
	uptime      time.Duration
	counters    [countersCount]uint64
	errors      uint64
	originBytes uint64
	get, put    [len(bounds) + 1]uint64 // as in a Latency
}

// history is the last readings, oldest first.
type history struct {
	mu       sync.Mutex
	readings []reading
}

// Watch keeps the history and the hottest keys up to date until ctx ends.
func (r *Reporter) Watch(ctx context.Context) {
	tick := time.NewTicker(tickInterval)
	defer tick.Stop()
	for ctx.Err() == nil {
		r.Requests.Hot.decay(time.Now())
		r.history.add(r.read())
		select {
		case <-tick.C:
		case <-ctx.Done():
		}
	}
}

func (r *Reporter) read() reading {
	now := reading{uptime: time.Since(r.Started)}
	for i, o := range r.Origins {
		for k, n := range r.Requests.pool(i) {
			now.counters[k] += n
		}
		if o != nil {
			now.originBytes += o.Counters().Bytes
		}
	}
	for code := range r.Requests.errors {
		now.errors += r.Requests.errors[code].Load()
	}
	copy(now.get[:], r.Requests.latency(func(s *shard) *histogram { return &s.get }).Counts)
	copy(now.put[:], r.Requests.latency(func(s *shard) *histogram { return &s.put }).Counts)
	return now
}

func (h *history) add(now reading) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.readings) == readingsKept {
		h.readings = slices.Delete(h.readings, 0, 1)
	}
	h.readings = append(h.readings, now)
}

// last returns up to count of the newest readings, oldest first.
func (h *history) last(count int) []reading {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.readings[max(len(h.readings)-count, 0):])
}

// pastStats is the part of Stats that a reading has, but for the histograms' bounds and sums.
type pastStats struct {
	UptimeSeconds float64 `json:"uptime_seconds"`
	Traffic
	Errors    uint64   `json:"errors"`
	GetCounts []uint64 `json:"get_counts"`
	PutCounts []uint64 `json:"put_counts"`
}

// WriteHistory writes the body of /history: a line of JSON for each reading.
func (r *Reporter) WriteHistory(w io.Writer) {
	lines := json.NewEncoder(w)
	for _, past := range r.history.last(readingsKept) {
		if lines.Encode(pastStats{past.uptime.Seconds(), traffic(past.counters), past.errors, past.get[:], past.put[:]}) != nil {
			return // the client is gone
		}
	}
}
