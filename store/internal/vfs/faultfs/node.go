package faultfs

import (
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/elcache/elcache/store/internal/vfs"
)

// node is a file or a directory: what a process sees of it, what is durable,
// and the changes in between.
type node struct {
	inode   uint64
	links   int
	modTime int64
	holder  *file // of the lock

	data, durableData []byte
	writes            []write

	entries, durableEntries map[string]*node // nil for a file
	edits                   []edit
}

// write with nil data sets the length to offset.
type write struct {
	offset int
	data   []byte
}

// edit is an atomic change to a directory. A nil node removes the name.
type edit map[string]*node

func (v *volume) newNode(dir bool) *node {
	v.inodes++
	n := &node{inode: v.inodes, modTime: v.now()}
	if dir {
		n.entries, n.durableEntries = map[string]*node{}, map[string]*node{}
	}
	return n
}

func (v *volume) now() int64 {
	v.clock = max(v.clock+1, time.Now().UnixNano())
	return v.clock
}

func (n *node) used() int64 {
	if n.entries != nil {
		return vfs.PageSize
	}
	return vfs.RoundUp(int64(len(n.data)))
}

func (n *node) info() vfs.Info {
	return vfs.Info{
		ID: vfs.ID{Inode: n.inode}, Size: int64(len(n.data)), Used: n.used(), ModTime: n.modTime,
		Links: n.links, Regular: n.entries == nil, Dir: n.entries != nil,
	}
}

func (v *volume) grow(by int64) error {
	if by > 0 && v.used+by > v.capacity {
		return syscall.ENOSPC
	}
	v.used += by
	v.peak = max(v.peak, v.used)
	return nil
}

func (w write) apply(data []byte) []byte {
	end := w.offset + len(w.data)
	if end > len(data) {
		data = append(data, make([]byte, end-len(data))...)
	}
	if w.data == nil {
		return data[:end]
	}
	copy(data[w.offset:], w.data)
	return data
}

func (v *volume) write(n *node, w write) error {
	size := w.offset + len(w.data)
	if w.data != nil {
		size = max(size, len(n.data))
	}
	if n.links > 0 {
		if err := v.grow(vfs.RoundUp(int64(size)) - n.used()); err != nil {
			return err
		}
	}
	n.data, n.writes, n.modTime = w.apply(n.data), append(n.writes, w), v.now()
	return nil
}

func (e edit) apply(entries map[string]*node) {
	maps.Copy(entries, e)
	maps.DeleteFunc(entries, func(_ string, n *node) bool { return n == nil })
}

func (v *volume) edit(dir *node, e edit) {
	for _, n := range e {
		if n != nil {
			n.links++
		}
	}
	for name := range e {
		if old := dir.entries[name]; old != nil {
			old.links--
			if old.links == 0 {
				v.used -= old.used()
			}
		}
	}
	e.apply(dir.entries)
	dir.edits = append(dir.edits, e)
}

func (n *node) sync() {
	for _, w := range n.writes {
		n.durableData = w.apply(n.durableData)
	}
	for _, e := range n.edits {
		e.apply(n.durableEntries)
	}
	n.writes, n.edits = nil, nil
}

// applyPowerCut gives n and all below it the state in which a power cut leaves them.
// Each unsynced change survives with the given chance.
func (v *volume) applyPowerCut(n *node, rng *rand.Rand, chance float64, seen map[*node]bool) {
	if seen[n] {
		n.links++
		return
	}
	seen[n], n.links = true, 1
	lost := func() bool { return rng.Float64() >= chance }
	var sectors []write
	for _, w := range n.writes {
		if w.data == nil {
			sectors = append(sectors, w)
		}
		for len(w.data) > 0 {
			size := min(len(w.data), vfs.SectorSize-w.offset%vfs.SectorSize)
			sectors = append(sectors, write{w.offset, w.data[:size]})
			w = write{w.offset + size, w.data[size:]}
		}
	}
	n.writes = slices.DeleteFunc(sectors, func(write) bool { return lost() })
	n.edits = slices.DeleteFunc(n.edits, func(edit) bool { return lost() })
	n.sync()
	n.data, n.entries = slices.Clone(n.durableData), maps.Clone(n.durableEntries)
	if n != v.root {
		v.used += n.used()
	}
	for _, name := range slices.Sorted(maps.Keys(n.entries)) {
		v.applyPowerCut(n.entries[name], rng, chance, seen)
	}
}
