package table

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

type entry struct {
	data         []byte
	weight       int64
	list         List
	length       uint32
	timed, ghost bool
	second       uint32 // 0 while not scheduled
}

// model mirrors a table in plain maps and slices.
type model struct {
	*testing.T
	table   *Table
	rng     *rand.Rand
	entries map[uint64]*entry
	lists   [Lists + 1][]uint64 // front first
	now     uint32
	latest  uint32 // the most that now has been
}

func (m *model) randomShape() (s Shape, size int) {
	size = []int{0, 100, 3000, 3000, 9000, MaxData}[m.rng.IntN(6)]
	return ShapeFor(size, m.rng.IntN(4) > 0), size
}

func (m *model) fill(r Ref, e *entry, s Shape, size int) {
	e.data, e.timed, e.second = bytes.Repeat([]byte{byte(m.rng.Uint32())}, size), s.timed, 0
	if copy(m.table.Data(r), e.data) != size || m.table.Shape(r) != s {
		m.Fatalf("an entry of %d bytes has %d", size, len(m.table.Data(r)))
	}
}

func (m *model) add(hash uint64) {
	t := m.table
	s, size := m.randomShape()
	e := &entry{weight: m.rng.Int64N(4 << 20), length: m.rng.Uint32()}
	room, held := t.HasRoom(s), t.held
	r := t.Add(hash, s, e.weight)
	if room != (t.held == held) {
		m.Fatalf("HasRoom said %v, and the slabs went from %d to %d", room, held, t.held)
	}
	t.Node(r).Length = e.length
	m.fill(r, e, s, size)
	m.entries[hash] = e
}

func (m *model) move(hash uint64, l List, front bool) {
	e := m.entries[hash]
	m.lists[e.list] = slices.DeleteFunc(m.lists[e.list], func(h uint64) bool { return h == hash })
	e.list = l
	if front {
		m.lists[l] = slices.Insert(m.lists[l], 0, hash)
	} else if l != NoList {
		m.lists[l] = append(m.lists[l], hash)
	}
}

func (m *model) remove(hash uint64) {
	m.table.Remove(m.table.Find(hash))
	m.move(hash, NoList, false)
	delete(m.entries, hash)
}

// span is anything from a second to months.
func (m *model) span() uint32 { return m.rng.Uint32N(2 << m.rng.IntN(1+m.rng.IntN(24))) }

func (m *model) change(hash uint64, e *entry) {
	t, r, l := m.table, m.table.Find(hash), List(1+m.rng.IntN(Lists))
	switch op := m.rng.IntN(12); {
	case op == 0:
		m.remove(hash)
	case op == 1:
		t.PushFront(l, r)
		m.move(hash, l, true)
	case op == 2:
		t.PushBack(l, r)
		m.move(hash, l, false)
	case op == 3:
		t.Unlink(r)
		m.move(hash, NoList, false)
	case op == 4:
		e.weight = m.rng.Int64N(4 << 20)
		t.Reweigh(r, e.weight)
	case op == 5 && !e.ghost:
		s, size := m.randomShape()
		m.fill(t.Reshape(r, s), e, s, size)
	case op == 6:
		t.MakeGhost(r, l)
		m.move(hash, l, true)
		*e = entry{weight: e.weight, list: l, ghost: true}
	case op == 7:
		t.Unschedule(r)
		e.second = 0
	case e.timed:
		e.second = m.now + m.span() - 2
		t.Schedule(r, e.second, m.now)
	}
}

// tick moves the clock, now and then backwards. No timer may fire early, and
// none may be late unless the clock is behind where it has been.
func (m *model) tick() {
	if m.rng.IntN(8) == 0 {
		m.now -= m.span()
	} else {
		m.now = max(m.now, m.latest-m.rng.Uint32N(3)) + m.span()
	}
	m.latest = max(m.latest, m.now)
	fired, _ := due(m.table, m.now)
	for _, hash := range fired {
		e := m.entries[hash]
		if e.second == 0 || e.second > m.now {
			m.Fatalf("a timer for second %d fired at %d", e.second, m.now)
		}
		e.second = 0
	}
	for _, e := range m.entries {
		if e.second != 0 && e.second <= m.now && m.now == m.latest {
			m.Fatalf("a timer for second %d has not fired at %d", e.second, m.now)
		}
	}
}

func (m *model) checkEntries() {
	t, met := m.table, 0
	visit := func(r Ref) {
		met++
		n := t.Node(r)
		e := m.entries[n.Hash]
		if e == nil || t.Find(n.Hash) != r || !bytes.HasPrefix(t.Data(r), e.data) || t.scheduled(r) != (e.second != 0) ||
			n.Weight() != e.weight || n.List() != e.list || n.Ghost() != e.ghost || n.Length != e.length {
			m.Fatalf("entry %+v differs from the model", *n)
		}
	}
	for cursor := t.Walk(0, visit); cursor != 0; {
		cursor = t.Walk(cursor, visit)
	}
	if met != len(m.entries) || t.Len() != met || t.Blocks() != t.arena.InUse() {
		m.Fatalf("met %d of %d entries, want %d; %d blocks, want %d", met, t.Len(), len(m.entries), t.Blocks(), t.arena.InUse())
	}
}

func (m *model) checkLists() {
	t := m.table
	for l := List(1); l <= Lists; l++ {
		var got []uint64
		var weight int64
		var front Ref
		for r := t.Back(l); r != 0; r = t.Warmer(r) {
			got, weight, front = append(got, t.Node(r).Hash), weight+t.Node(r).Weight(), r
		}
		slices.Reverse(got)
		if !slices.Equal(got, m.lists[l]) || t.Count(l) != len(got) || t.Weight(l) != weight || t.Front(l) != front {
			m.Fatalf("list %d is %v (%+v), want %v", l, got, t.Heads[l], m.lists[l])
		}
	}
}

func (m *model) round(keys uint64) {
	for range 300 {
		hash := m.rng.Uint64N(keys)
		if e := m.entries[hash]; e != nil {
			m.change(hash, e)
		} else {
			m.add(hash)
		}
		if m.rng.IntN(30) == 0 {
			m.tick()
		}
	}
	if m.rng.IntN(8) == 0 { // leave holes
		for hash := range keys {
			if m.entries[hash] != nil && m.rng.IntN(4) > 0 {
				m.remove(hash)
			}
		}
	}
	for held := m.table.held; m.rng.IntN(10) > 0 && m.table.Compact(); held-- {
		if m.table.held != held-1 {
			m.Fatalf("Compact took the slabs from %d to %d", held, m.table.held)
		}
	}
}

func TestTableMatchesModel(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			m := &model{T: t, table: newTable(t), rng: rand.New(rand.NewPCG(seed, 0)), entries: map[uint64]*entry{}, now: 1 << 30, latest: 1 << 30}
			for range 60 {
				m.round(20 << seed)
				m.checkEntries()
				m.checkLists()
			}
			for hash := range m.entries {
				m.remove(hash)
			}
			if m.table.held != 0 || m.table.wheel.len != 0 || m.table.Compact() {
				t.Errorf("the empty table has %d slabs and %d timers", m.table.held, m.table.wheel.len)
			}
		})
	}
}
