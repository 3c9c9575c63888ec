package policy

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/elcache/elcache/store/internal/table"
)

// model does to a policy all that a shard may, and knows what must be resident.
type model struct {
	*harness
	tb      *testing.T
	rng     *rand.Rand
	weights map[uint64]int64
	pinned  int
}

func (m *model) randomWeight() int64 { return 32 << m.rng.IntN(1+m.rng.IntN(18)) }

func (m *model) reweigh(key uint64, weight int64) {
	m.used += weight - m.weights[key]
	m.weights[key] = weight
	if weight == 0 {
		delete(m.weights, key)
	}
}

// evict reports whether there was a victim, which there must be unless all are pinned.
func (m *model) evict() bool {
	for range m.pinned/16 + 1 {
		if r := m.Victim(); r != 0 {
			n := *m.t.Node(r)
			if n.Pins != 0 || n.Ghost() {
				m.tb.Fatalf("the victim is pinned or a ghost: %+v", n)
			}
			m.reweigh(n.Hash, 0)
			m.Evict(r)
			return true
		}
	}
	if m.pinned != len(m.weights) {
		m.tb.Fatalf("no victim, though only %d of %d are pinned", m.pinned, len(m.weights))
	}
	return false
}

func (m *model) add(key uint64) {
	weight := m.randomWeight()
	m.Miss(key, weight)
	if m.t.Find(key) != 0 {
		m.tb.Fatalf("Miss left the ghost of %d", key)
	}
	for m.used+weight > m.limit {
		if !m.t.Compact() && !m.evict() {
			return
		}
	}
	m.reweigh(key, weight)
	m.Insert(m.t.Add(key, table.ShapeFor(m.rng.IntN(3)*4000, false), weight))
}

func (m *model) step() {
	key := skewed(m.rng, 100)
	r := m.find(key)
	if r == 0 {
		m.add(key)
		return
	}
	switch n := m.t.Node(r); m.rng.IntN(12) {
	case 0, 1:
		m.pinned += 1 - 2*int(n.Pins)
		n.Pins ^= 1
	case 2:
		m.pinned -= int(n.Pins)
		m.reweigh(key, 0)
		m.t.Remove(r)
	case 3:
		m.reweigh(key, m.randomWeight())
		m.t.Reweigh(r, m.weights[key])
	case 4:
		m.t.Unlink(r)
		m.Insert(r)
	case 5:
		m.Forget()
	default:
		m.Hit(r)
	}
}

func (m *model) check() {
	var listed, residents int
	var ghostWeight int64
	for l := table.List(1); l <= MaxLists; l++ {
		for r := m.t.Back(l); r != 0; r = m.t.Warmer(r) {
			listed++
			if n := m.t.Node(r); n.Ghost() {
				ghostWeight += n.Weight()
				continue
			}
			residents++
			if n := m.t.Node(r); n.Weight() != m.weights[n.Hash] {
				m.tb.Fatalf("key %d weighs %d, want %d", n.Hash, n.Weight(), m.weights[n.Hash])
			}
		}
	}
	if listed != m.t.Len() || residents != len(m.weights) || ghostWeight > 3*m.limit {
		m.tb.Fatalf("%d of %d entries are listed, %d of %d are resident, and ghosts weigh %d",
			listed, m.t.Len(), residents, len(m.weights), ghostWeight)
	}
}

func TestInvariants(t *testing.T) {
	for name, c := range configs() {
		for seed := range uint64(4) {
			t.Run(fmt.Sprintf("%s/seed=%d", name, seed), func(t *testing.T) {
				m := &model{harness: newHarness(t, c, 8<<20<<seed), tb: t, rng: rand.New(rand.NewPCG(seed, 0)), weights: map[uint64]int64{}}
				m.limit = m.limit * (60 + m.rng.Int64N(41)) / 100
				for range 100 {
					for range 100 {
						m.step()
					}
					m.check()
				}
				for m.evict() || m.Forget() {
					m.check()
				}
				if m.t.Len() != m.pinned {
					t.Errorf("%d entries cannot be removed, and %d are pinned", m.t.Len(), m.pinned)
				}
			})
		}
	}
}
