package chunkdir

import (
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// spent returns the chunk that is next to go, if the policy has given one up.
func (d *Dir) spent() (e entry, ok bool) {
	var last wire.ChunkID
	for { // another writer may take it between the two steps
		id, ok := d.Order.SpentChunk()
		if !ok || id == last {
			return e, false
		}
		if e, ok := d.lookup(id); ok {
			return e, true
		}
		last = id
	}
}

// Evict removes a chunk that the policy has given up, and reports whether there was one.
func (d *Dir) Evict() (did bool, err error) {
	e, ok := d.spent()
	if !ok {
		return false, nil
	}
	return true, d.drop(e, accounting.Evicted)
}

func (d *Dir) evict(id wire.ChunkID) error {
	if e, ok := d.lookup(id); ok {
		return d.drop(e, accounting.Evicted)
	}
	return nil
}

// Remove removes a chunk that lives on elsewhere, so it counts as no drop.
func (d *Dir) Remove(id wire.ChunkID) error {
	if e, ok := d.lookup(id); ok && d.claim(e) {
		return d.discard(e)
	}
	return nil
}

// drop removes the chunk that e is a copy of the entry of, if it is still there.
func (d *Dir) drop(e entry, why accounting.Reason) error {
	if !d.claim(e) {
		return nil
	}
	if d.Account.Dropped(accounting.Drop{ID: e.id, Why: why}); why == accounting.Corrupt {
		d.finds.Add(1)
	}
	return d.discard(e)
}

// claim takes e out of the index and makes its file the caller's, until leave.
func (d *Dir) claim(e entry) bool {
	s := d.shardOf(e.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.findIdle(e.id)
	if n == 0 || s.at(n).life != e.life {
		return false
	}
	d.unindex(s, n)
	s.busy[e.id] = struct{}{}
	return true
}

func (d *Dir) discard(e entry) error {
	return errors.Join(d.unlink(d.path(e.id, int(e.size)), e.cost()), d.leave(e.id))
}

// unlink removes a file and gives its cost back, now or in Sweep.
func (d *Dir) unlink(path string, cost int64) error {
	err := vfs.Discard(d.FS, path)
	if err == nil {
		d.charge(-cost)
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.leftovers = append(d.leftovers, leftover{path, cost})
	return err
}

// Sweep tries again to remove the files that a failing disk kept. Call it before
// writes resume.
func (d *Dir) Sweep() (err error) {
	d.mu.Lock()
	leftovers := d.leftovers
	d.leftovers = nil
	d.mu.Unlock()
	for _, l := range leftovers {
		err = errors.Join(err, d.unlink(l.path, l.cost))
	}
	return err
}

// leave ends the caller's hold on a chunk that has no file.
func (d *Dir) leave(id wire.ChunkID) error {
	s, sub, cost := d.shardOf(id), &d.subdirs[id[0]], int64(0)
	s.mu.Lock()
	if sub.files--; sub.files == 0 {
		cost, sub.cost = sub.cost, 0
	}
	delete(s.busy, id)
	s.idle.Broadcast()
	s.mu.Unlock()
	if cost == 0 {
		return nil
	}
	defer d.charge(-cost)
	return removeIfEmpty(d.FS, subdirPath(d.Root, id[0]))
}
