package chunkdir

import (
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// nextVictim returns the chunk that is next to be evicted, if the policy has given one up.
func (d *Dir) nextVictim() (e entry, ok bool) {
	var last wire.ChunkID
	for { // another writer may take it between the two steps
		id, ok := d.Order.NextEvictableChunk()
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
	e, ok := d.nextVictim()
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

// Remove removes a chunk that another space has too, so it is not reported as dropped.
func (d *Dir) Remove(id wire.ChunkID) error {
	if e, ok := d.lookup(id); ok && d.beginRemoval(e) {
		return d.discard(e)
	}
	return nil
}

// drop removes and reports e's chunk, unless that was removed or replaced since e was read.
func (d *Dir) drop(e entry, why accounting.Reason) error {
	if !d.beginRemoval(e) {
		return nil
	}
	d.Account.Dropped(accounting.Drop{ID: e.id, Why: why})
	if why == accounting.Corrupt {
		d.corruptFiles.Add(1)
	}
	return d.discard(e)
}

// beginRemoval takes e's chunk out of the index and marks it busy, until finishAbsent. It
// returns false if the chunk was removed or replaced since e was read.
func (d *Dir) beginRemoval(e entry) bool {
	s := d.shardOf(e.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.findIdle(e.id)
	if n == 0 || s.at(n).generation != e.generation {
		return false
	}
	d.unindex(s, n)
	s.busy[e.id] = struct{}{}
	return true
}

// discard completes what beginRemoval began.
func (d *Dir) discard(e entry) error {
	return errors.Join(d.unlink(d.path(e.id, int(e.size)), e.cost()), d.finishAbsent(e.id))
}

// unlink removes a file and gives its cost back. After a failure, RemoveLeftovers does
// both.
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

// RemoveLeftovers tries again to remove the files that a failing disk kept. Call it before
// writes resume.
func (d *Dir) RemoveLeftovers() (err error) {
	d.mu.Lock()
	leftovers := d.leftovers
	d.leftovers = nil
	d.mu.Unlock()
	for _, l := range leftovers {
		err = errors.Join(err, d.unlink(l.path, l.cost))
	}
	return err
}

// finishAbsent clears the busy mark of a chunk that has ended up without a file. If that
// was the last one in a subdirectory that is charged, it removes the subdirectory.
func (d *Dir) finishAbsent(id wire.ChunkID) error {
	s, sub, cost := d.shardOf(id), &d.subdirs[id[0]], int64(0)
	s.mu.Lock()
	sub.files--
	if sub.files == 0 {
		cost, sub.cost = sub.cost, 0
	}
	s.clearBusy(id)
	s.mu.Unlock()
	if cost == 0 {
		return nil
	}
	defer d.charge(-cost)
	return removeIfEmpty(d.FS, subdirPath(d.Root, id[0]))
}
