// Package hashmap maps hashes to pointers. It is for tables that gain and lose an entry
// with each request, where Go's own map, which hashes again, costs several times as much.
package hashmap

import "math/bits"

// Map uses open addressing with linear probing. The zero Map is empty. It is not safe
// for concurrent use.
type Map[T any] struct {
	slots []slot[T] // a power of two, at most half full
	shift int
	count int
}

type slot[T any] struct {
	hash  uint64
	value *T // nil if the slot is free
}

const minSlots = 16

// Len returns the number of entries.
func (m *Map[T]) Len() int { return m.count }

// home mixes the hash, since a caller's hashes may share the bits that chose its shard.
func (m *Map[T]) home(hash uint64) int { return int(hash * 0x9e3779b97f4a7c15 >> m.shift) }

// find returns the slot that has hash, or the free one where it belongs.
func (m *Map[T]) find(hash uint64) int {
	i := m.home(hash)
	for m.slots[i].value != nil && m.slots[i].hash != hash {
		i = (i + 1) & (len(m.slots) - 1)
	}
	return i
}

// Get returns the value for hash, or nil.
func (m *Map[T]) Get(hash uint64) *T {
	if m.count == 0 {
		return nil
	}
	return m.slots[m.find(hash)].value
}

// Set gives hash a value, which must not be nil.
func (m *Map[T]) Set(hash uint64, value *T) {
	if 2*m.count >= len(m.slots) {
		m.grow()
	}
	s := &m.slots[m.find(hash)]
	if s.value == nil {
		m.count++
	}
	s.hash, s.value = hash, value
}

func (m *Map[T]) grow() {
	old := m.slots
	m.slots = make([]slot[T], max(2*len(old), minSlots))
	m.shift = 64 - bits.TrailingZeros(uint(len(m.slots)))
	for _, s := range old {
		if s.value != nil {
			m.slots[m.find(s.hash)] = s
		}
	}
}

// Delete removes the entry for hash, if there is one.
func (m *Map[T]) Delete(hash uint64) {
	if m.count == 0 {
		return
	}
	hole, mask := m.find(hash), len(m.slots)-1
	if m.slots[hole].value == nil {
		return
	}
	// An entry moves back if the hole lies between its home and itself, or no search would reach it.
	for i := (hole + 1) & mask; m.slots[i].value != nil; i = (i + 1) & mask {
		if (i-m.home(m.slots[i].hash))&mask >= (i-hole)&mask {
			m.slots[hole], hole = m.slots[i], i
		}
	}
	m.slots[hole].value = nil
	m.count--
}

// Trim gives the memory of an empty map back.
func (m *Map[T]) Trim() {
	if m.count == 0 {
		m.slots = nil
	}
}
