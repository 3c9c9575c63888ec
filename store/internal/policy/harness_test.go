package policy

import (
	"testing"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/table"
)

// configs has every policy with its defaults, and some with other settings.
func configs() map[string]Config {
	all := map[string]Config{
		"lru-0.7": {Name: "lru", InsertionPoint: 0.7},
		"slru-1":  {Name: "slru", Pages: []int{1}},
		"slru-8":  {Name: "slru", Pages: []int{8, 7, 6, 5, 4, 3, 2, 1}},
	}
	for _, name := range Names() {
		all[name] = Config{Name: name}
	}
	return all
}

// harness uses a policy the way that a shard does.
type harness struct {
	Policy
	t     *table.Table
	used  int64
	limit int64 // the weight at which it is full
	slack int64 // what a run of evictions frees beyond the need
}

func newHarness(tb testing.TB, c Config, capacity int64) *harness {
	tb.Helper()
	a, err := arena.New(1024, true)
	if err != nil {
		tb.Fatal(err)
	}
	h := &harness{t: table.New(a), limit: capacity}
	tb.Cleanup(func() {
		h.t.Close()
		if err := a.Close(); err != nil {
			tb.Error(err)
		}
	})
	h.Policy, err = New(c, h.t, capacity)
	if err != nil {
		tb.Fatal(err)
	}
	return h
}

func (h *harness) find(key uint64) table.Ref {
	if r := h.t.Find(key); r != 0 && !h.t.Node(r).Ghost() {
		return r
	}
	return 0
}

// access reports a hit, or else adds the key.
func (h *harness) access(key uint64, weight int64) bool {
	if r := h.find(key); r != 0 {
		h.Hit(r)
		return true
	}
	h.Miss(key, weight)
	if h.used+weight > h.limit {
		for h.used+weight+h.slack > h.limit {
			r := h.Victim()
			h.used -= h.t.Node(r).Weight()
			h.Evict(r)
		}
	}
	h.used += weight
	h.Insert(h.t.Add(key, table.ShapeFor(0, false), weight))
	return false
}

func (h *harness) read(keys ...uint64) {
	for _, key := range keys {
		h.access(key, 1)
	}
}

// keys returns a list's keys from the front.
func (h *harness) keys(l table.List) []uint64 {
	keys := make([]uint64, h.t.Count(l))
	for i, r := len(keys)-1, h.t.Back(l); r != 0; i, r = i-1, h.t.Warmer(r) {
		keys[i] = h.t.Node(r).Hash
	}
	return keys
}
