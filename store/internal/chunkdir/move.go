package chunkdir

import (
	"cmp"
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// A chunk is unassigned if it has not been used since the pools last changed. In
// a cluster the records that name it are on other nodes, so nothing here says
// which space it belongs in.

// unownedStamp is for an unassigned chunk that was put here only because there was
// room. It is evicted before any chunk that the space had already.
const unownedStamp = coldStamp + 1

func (d *Dir) unassigned(e entry) bool {
	return coldStamp < e.stamp && e.stamp < d.Account.PoolsChanged.Load()
}

// SpareUnassigned puts the unassigned chunks among files, which are oldest first,
// in line to go before all that the policy has.
func (d *Dir) SpareUnassigned(files []File) {
	for _, f := range files {
		if f.Tag == d.Tag && f.Stamp < d.Account.PoolsChanged.Load() {
			d.Order.SpareChunk(f.ID)
		}
	}
}

// SpentUnassigned returns the chunk that is next to go, if it is unassigned.
func (d *Dir) SpentUnassigned() (id wire.ChunkID, size int, ok bool) {
	if d.Account.PoolsChanged.Load() == 0 {
		return id, 0, false
	}
	e, ok := d.spent()
	return e.id, int(e.size), ok && d.unassigned(e)
}

// Link gives d a chunk that another space under the same root keeps too. Where
// there are no hard links, the chunk moves. Like Adopt and Host, it returns
// accounting.ErrNoRoom if d must evict first, and does nothing if d has the chunk or
// from has not.
func (d *Dir) Link(from *Dir, id wire.ChunkID) error {
	return d.receive(from, id, d.Account.Stamp(), true)
}

// Adopt gives d a chunk that its pool has just used. An unassigned one moves.
// Any other is linked, since the other pool may use the same content.
func (d *Dir) Adopt(from *Dir, id wire.ChunkID) error {
	e, _ := from.lookup(id)
	return d.receive(from, id, d.Account.Stamp(), !from.unassigned(e))
}

// Host moves an unassigned chunk into d's free room, where it stays unassigned.
func (d *Dir) Host(from *Dir, id wire.ChunkID) error {
	return d.receive(from, id, unownedStamp, false)
}

// receive indexes the chunk in d before it takes it out of from's index, so that
// one of them has it at every moment.
func (d *Dir) receive(from *Dir, id wire.ChunkID, stamp int64, link bool) error {
	if present, err := d.enter(id); err != nil || present {
		return err
	}
	e, ok := from.hold(id)
	if !ok {
		return d.leave(id)
	}
	size := int(e.size)
	if err := d.pay(Chunk{ID: id, Size: size}, "", nil); err != nil {
		from.unhold(id)
		return cmp.Or(d.leave(id), err)
	}
	moved, err := d.nameFile(from.path(id, size), d.path(id, size), link)
	if err != nil {
		from.unhold(id)
		d.Account.Index.Add(-EntryCost)
		d.charge(-Cost(size))
		if vfs.IsMissing(err) { // the chunk is at fault, and not the disk
			err = from.drop(e, accounting.Corrupt)
		}
		return errors.Join(err, d.leave(id))
	}
	d.charge(e.cost() - Cost(size))
	d.publishReceived(entry{id: id, size: e.size, stamp: stamp, doubtful: true, compact: e.compact})
	if !moved {
		from.unhold(id)
		return nil
	}
	d.Account.Moves.Add(1)
	return from.releaseMoved(e)
}

// nameFile gives a file a second name if link is set and the filesystem can, and
// otherwise renames it.
func (d *Dir) nameFile(source, target string, link bool) (moved bool, err error) {
	var linkErr error
	if link {
		linkErr = d.FS.Link(source, target)
		if linkErr == nil {
			return false, nil
		}
	}
	if err := d.FS.Rename(source, target); err != nil {
		return false, errors.Join(linkErr, err)
	}
	return true, nil
}

// hold keeps a chunk's file in place until unhold or releaseMoved. Unlike claim,
// it leaves the chunk in the index.
func (d *Dir) hold(id wire.ChunkID) (e entry, ok bool) {
	s := d.shardOf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.findIdle(id)
	if n == 0 {
		return e, false
	}
	s.busy[id] = struct{}{}
	return *s.at(n), true
}

func (d *Dir) unhold(id wire.ChunkID) {
	s := d.shardOf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.busy, id)
	s.idle.Broadcast()
}

// releaseMoved forgets a held chunk whose file another space has now.
func (d *Dir) releaseMoved(e entry) error {
	s := d.shardOf(e.id)
	s.mu.Lock()
	if n := s.find(e.id); n != 0 {
		d.unindex(s, n)
	}
	s.mu.Unlock()
	d.charge(-e.cost())
	return d.leave(e.id)
}

func (d *Dir) publishReceived(e entry) {
	s := d.shardOf(e.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.busy, e.id)
	s.idle.Broadcast()
	if s.closed {
		return
	}
	s.add(e)
	d.count.Add(1)
	d.Order.AddChunk(e.id, Cost(int(e.size)), e.stamp == unownedStamp)
	if e.stamp == unownedStamp {
		d.Order.CoolChunk(e.id)
	}
	d.restamp(s, s.find(e.id), e.stamp)
	// Past the bound, a put that relies on the file still syncs it: it is doubtful.
	if len(s.unsynced) < maxUnsynced/len(d.shards) {
		s.unsynced[e.id] = struct{}{}
	}
}
