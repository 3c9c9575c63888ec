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

// overflowStamp is the stamp of an unassigned chunk that was moved here only because there
// was room. It is evicted before any chunk that the space had already.
const overflowStamp = coldStamp + 1

func (d *Dir) unassigned(e entry) bool {
	return coldStamp < e.stamp && e.stamp < d.Account.PoolsChanged.Load()
}

// MarkUnassignedEvictable queues the unassigned chunks among files for eviction, ahead of
// all that the policy keeps. files must be sorted oldest first.
func (d *Dir) MarkUnassignedEvictable(files []File) {
	for _, f := range files {
		if f.Tag == d.Tag && f.Stamp < d.Account.PoolsChanged.Load() {
			d.Order.MarkEvictable(f.ID)
		}
	}
}

// NextUnassignedVictim returns the chunk that is next to go, if it is unassigned.
func (d *Dir) NextUnassignedVictim() (id wire.ChunkID, size int, ok bool) {
	if d.Account.PoolsChanged.Load() == 0 {
		return id, 0, false
	}
	e, ok := d.nextVictim()
	return e.id, int(e.size), ok && d.unassigned(e)
}

// Link gives d a hard link to a chunk of another space under the same root. Where the
// filesystem has no hard links, the chunk moves. Like Adopt and TakeOverflow, Link returns
// accounting.ErrNoRoom if d must evict first, and does nothing if d has the chunk or from
// does not.
func (d *Dir) Link(from *Dir, id wire.ChunkID) error {
	return d.receive(from, id, d.Account.Stamp(), true)
}

// Adopt gives d a chunk that its pool has just used. An unassigned one moves.
// Any other is linked, since the other pool may use the same content.
func (d *Dir) Adopt(from *Dir, id wire.ChunkID) error {
	e, _ := from.lookup(id)
	return d.receive(from, id, d.Account.Stamp(), !from.unassigned(e))
}

// TakeOverflow moves an unassigned chunk into d's free room, where it stays unassigned.
func (d *Dir) TakeOverflow(from *Dir, id wire.ChunkID) error {
	return d.receive(from, id, overflowStamp, false)
}

// receive indexes the chunk in d before it takes it out of from's index, so that
// one of them has it at every moment.
func (d *Dir) receive(from *Dir, id wire.ChunkID, stamp int64, link bool) error {
	if present, err := d.beginAdd(id); err != nil || present {
		return err
	}
	e, ok := from.pin(id)
	if !ok {
		return d.finishAbsent(id)
	}
	size := int(e.size)
	if err := d.reserve(Chunk{ID: id, Size: size}, "", nil); err != nil {
		from.unpin(id)
		return cmp.Or(d.finishAbsent(id), err)
	}
	moved, err := d.nameFile(from.path(id, size), d.path(id, size), link)
	if err != nil {
		from.unpin(id)
		d.Account.Index.Add(-EntryCost)
		d.charge(-Cost(size))
		if vfs.IsMissing(err) { // the chunk is at fault, and not the disk
			err = from.drop(e, accounting.Corrupt)
		}
		return errors.Join(err, d.finishAbsent(id))
	}
	d.charge(e.cost() - Cost(size))
	d.publishReceived(entry{id: id, size: e.size, stamp: stamp, unverified: true, compact: e.compact})
	if !moved {
		from.unpin(id)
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

// pin marks a chunk busy, which keeps its file in place until unpin or releaseMoved. Unlike
// beginRemoval, it leaves the chunk in the index.
func (d *Dir) pin(id wire.ChunkID) (e entry, ok bool) {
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

func (d *Dir) unpin(id wire.ChunkID) {
	s := d.shardOf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearBusy(id)
}

// releaseMoved forgets a pinned chunk whose file another space has now.
func (d *Dir) releaseMoved(e entry) error {
	s := d.shardOf(e.id)
	s.mu.Lock()
	if n := s.find(e.id); n != 0 {
		d.unindex(s, n)
	}
	s.mu.Unlock()
	d.charge(-e.cost())
	return d.finishAbsent(e.id)
}

// publishReceived indexes a chunk whose file has come from another space.
func (d *Dir) publishReceived(e entry) {
	s := d.shardOf(e.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearBusy(e.id)
	if s.closed {
		return
	}
	d.index(s, e, e.stamp == overflowStamp)
	if e.stamp == overflowStamp {
		d.Order.CoolChunk(e.id)
	}
	d.setStamp(s, s.find(e.id), e.stamp)
	// Even if the set is full, a put that relies on the file syncs it, as it is unverified.
	if len(s.unsynced) < maxUnsynced/len(d.shards) {
		s.unsynced[e.id] = struct{}{}
	}
}
