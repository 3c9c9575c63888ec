package keyindex

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// model is a store that is a set of keys, with an index of the least size.
type model struct {
	*Index
	t     *testing.T
	share *budget.Share
	keys  map[string]bool
	scans int
}

func newModel(t *testing.T) *model {
	m := &model{t: t, share: budget.NewShare(3 * memoryStep), keys: map[string]bool{}}
	m.Index = New(m.share)
	t.Cleanup(m.Reset)
	return m
}

func (m *model) put(key string) {
	m.keys[key] = true
	if m.Active() {
		m.Add([]byte(key))
	}
}

func (m *model) page(r wire.KeyRange, limit int) (names []string, next string) {
	r.From = max(r.From, r.Prefix)
	c := m.Open(r, func(s *Scan) {
		m.scans++
		for key := range m.keys {
			s.Add([]byte(key))
		}
		s.End(false, nil)
	})
	defer func() { c.Close(next != "") }()
	for next = r.From; len(names) < limit; {
		key, err := c.Next(m.t.Context(), next)
		if err != nil || m.bytes > int(m.share.Used()) || m.share.Used() > memoryStep {
			m.t.Fatalf("the index has %d bytes, and is charged %d; error %v", m.bytes, m.share.Used(), err)
		}
		switch {
		case key == "":
			return names, ""
		case m.keys[key]:
			names, next = append(names, cmp.Or(r.CommonPrefix(key), key)), r.After(key)
		default:
			m.Remove([]byte(key))
			next = key + "\x00"
		}
		if next == "" {
			break
		}
	}
	return names, next
}

func (m *model) want(r wire.KeyRange) (names []string) {
	for key := range maps.Keys(m.keys) {
		if r.Contains(key) {
			names = append(names, cmp.Or(r.CommonPrefix(key), key))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func TestPagesMatchAModel(t *testing.T) {
	for seed := range uint64(3) {
		random, m := rand.New(rand.NewPCG(seed, 0)), newModel(t)
		text := func(most int) string {
			b := make([]byte, random.IntN(most+1))
			for i := range b {
				b[i] = "\x00/ab\xff"[random.IntN(5)]
			}
			return string(b)
		}
		for range 40 {
			for range 150 {
				// The long ones make the keys outgrow the index.
				m.put(text(5) + "a" + strings.Repeat("x", 300*random.IntN(2)) + text(600*int(seed)))
			}
			deleted := text(2) + "b"
			maps.DeleteFunc(m.keys, func(key string, _ bool) bool { return strings.HasPrefix(key, deleted) })
			r, limit := wire.KeyRange{Prefix: text(1), Delimiter: text(2), From: text(2), To: text(2)}, 1+random.IntN(2000)
			got, _ := m.page(r, limit)
			if want := m.want(r); !slices.Equal(got, want[:min(limit, len(want))]) {
				t.Fatalf("seed %d, %q: %d entries, want %d of %d", seed, r, len(got), limit, len(want))
			}
		}
		if (m.scans == 1) != (seed == 0) {
			t.Errorf("seed %d: %d scans", seed, m.scans)
		}
	}
}

// fill adds about three times what the index can hold, in 100 folders.
func (m *model) fill() {
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 30_000 {
		m.put(fmt.Sprintf("set/%02d/%016x%016x", i%100, random.Uint64(), random.Uint64()))
	}
}

func TestListingsThatTakeTurnsShareFewScans(t *testing.T) {
	m := newModel(t)
	m.fill()
	ranges, listed := []wire.KeyRange{{To: "set/50"}, {From: "set/50"}}, 0
	for range 150 {
		for i := range ranges {
			names, next := m.page(ranges[i], 100)
			ranges[i].From, listed = next, listed+len(names)
		}
	}
	if listed != len(m.keys) || m.scans < 2 || m.scans > 8 {
		t.Errorf("300 pages listed %d of %d keys with %d scans", listed, len(m.keys), m.scans)
	}
}

func TestCommonPrefixesNeedOneScan(t *testing.T) {
	m := newModel(t)
	m.fill()
	if names, _ := m.page(wire.KeyRange{Prefix: "set/", Delimiter: "/"}, 1000); len(names) != 100 || m.scans != 1 {
		t.Errorf("%d common prefixes with %d scans", len(names), m.scans)
	}
}

func TestAnUnusedIndexGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t)
		for what, neglect := range map[string]func(){
			"time": func() { time.Sleep(minIdle + time.Second) },
			"writes": func() {
				for range minWrites + 1 {
					m.put("key")
				}
			},
		} {
			m.page(wire.KeyRange{}, 1)
			if !m.Active() {
				t.Fatal("a page left no index")
			}
			neglect()
			if m.Active() || m.share.Used() != 0 {
				t.Errorf("%s left the index with %d bytes", what, m.share.Used())
			}
		}
	})
}
