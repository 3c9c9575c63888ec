package chunkdir

import (
	"cmp"
	"errors"
	"io/fs"
	"syscall"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// Chunk is a chunk in memory. The last block is zero from the end of the chunk
// to the next page.
type Chunk struct {
	ID     wire.ChunkID
	Size   int
	Sums   []byte
	Blocks []arena.Block
}

// pages returns the memory of c.Blocks, the first of which is the given block of
// the chunk, as far as the file goes.
func (d *Dir) pages(c Chunk, first int) [][]byte {
	bufs := make([][]byte, len(c.Blocks))
	for i, b := range c.Blocks {
		bufs[i] = d.Arena.Bytes(b)[:vfs.RoundUp(int64(blockLength(c.Size, first+i)))]
	}
	return bufs
}

// Write stores a chunk, or renews it if it is there. It returns
// accounting.ErrNoRoom if something must be evicted first.
//
// If there is no room, Write asks chunkIsNext, unless that is nil, whether the next thing
// to evict is a chunk. If so, and its file has the right length, Write evicts it and
// overwrites the file, because freeing and allocating extents cost as much as the write.
func (d *Dir) Write(c Chunk, chunkIsNext func() bool) error {
	if present, err := d.beginAdd(c.ID); err != nil {
		return err
	} else if present {
		d.Renew(c.ID)
		return nil
	}
	path := d.path(c.ID, c.Size)
	temp := path + tempSuffix
	err := d.reserve(c, temp, chunkIsNext)
	if err != nil {
		return cmp.Or(d.finishAbsent(c.ID), err)
	}
	used, err := d.writeFile(c, temp)
	if err == nil {
		err = d.FS.Rename(temp, path)
	}
	if err != nil {
		d.Account.Index.Add(-EntryCost)
		return errors.Join(err, d.unlink(temp, Cost(c.Size)), d.finishAbsent(c.ID))
	}
	if backlog := d.publish(c, d.isCompact(c.Size, used)); backlog {
		if err := d.Sync([]wire.ChunkID{c.ID}, false); !errors.Is(err, accounting.ErrGone) {
			return err
		}
	}
	return nil
}

// beginAdd waits until a chunk is not busy. If the chunk is then absent, beginAdd marks it
// busy, until finishAbsent or publish.
func (d *Dir) beginAdd(id wire.ChunkID) (present bool, err error) {
	s := d.shardOf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, busy := s.busy[id]; busy; _, busy = s.busy[id] {
		s.idle.Wait()
	}
	if s.find(id) != 0 {
		return true, nil
	}
	sub := &d.subdirs[id[0]]
	if sub.files == 0 && !d.DirsReserved {
		if !d.reserveDisk(vfs.PageSize) {
			return false, accounting.ErrNoRoom
		}
		sub.cost = vfs.PageSize
	}
	sub.files++
	s.busy[id] = struct{}{}
	return false, nil
}

func (d *Dir) reserveDisk(n int64) bool {
	ok := d.Account.Disk.Take(n, d.Headroom)
	if ok {
		d.cost.Add(n)
	}
	return ok
}

// reserve takes the cost of c from both the index and the disk budget, or from neither. If
// it recycles a file to do so, that file is now at temp.
func (d *Dir) reserve(c Chunk, temp string, chunkIsNext func() bool) error {
	if !d.Account.Index.Take(EntryCost, 0) {
		return accounting.ErrNoRoom
	}
	var err error
	if !d.reserveDisk(Cost(c.Size)) {
		err = d.recycle(c, temp, chunkIsNext)
	}
	if err != nil {
		d.Account.Index.Add(-EntryCost)
	}
	return err
}

// recycle evicts the next victim and renames its file to temp. The victim's reservation of
// the disk budget passes to c.
func (d *Dir) recycle(c Chunk, temp string, chunkIsNext func() bool) error {
	var victim entry
	for taken := false; !taken; taken = d.beginRemoval(victim) {
		if chunkIsNext == nil || !d.Account.Disk.Fits(d.Headroom) || !chunkIsNext() {
			return accounting.ErrNoRoom
		}
		var ok bool
		victim, ok = d.nextVictim()
		if !ok || fileSize(int(victim.size)) != fileSize(c.Size) {
			return accounting.ErrNoRoom
		}
	}
	d.Account.Dropped(accounting.Drop{ID: victim.id, Why: accounting.Evicted})
	path := d.path(victim.id, int(victim.size))
	info, err := d.FS.Stat(path)
	if vfs.IsMissing(err) || (err == nil && info.Links > 1) { // another space has it too
		if err := d.discard(victim); err != nil {
			return err
		}
		return accounting.ErrNoRoom
	}
	if err == nil {
		err = d.inSubdir(c.ID, func() error { return d.FS.Rename(path, temp) })
	}
	if err != nil {
		return errors.Join(err, d.discard(victim))
	}
	d.charge(Cost(c.Size) - victim.cost()) // at most a page, out of the headroom
	if err := d.finishAbsent(victim.id); err != nil {
		return errors.Join(err, d.unlink(temp, Cost(c.Size)))
	}
	return nil
}

// inSubdir runs an operation that makes a name in id's subdirectory, which may
// be missing, and may be removed at any moment while it is empty.
func (d *Dir) inSubdir(id wire.ChunkID, op func() error) error {
	err := op()
	for tries := 0; tries < 8 && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)); tries++ {
		if _, err := d.FS.Stat(d.Root); err != nil {
			return err
		}
		subdir := subdirPath(d.Root, id[0])
		if info, absent := d.FS.Stat(subdir); absent == nil && !info.Dir { // someone else's file has the name
			err = d.FS.Rename(subdir, subdir+movedSuffix)
			if err != nil {
				continue // another writer may have been first
			}
		}
		err = d.FS.Mkdir(subdir)
		if err == nil || errors.Is(err, fs.ErrExist) {
			err = op()
		}
	}
	return err
}

// writeFile writes the file, and returns its size as du counts it.
func (d *Dir) writeFile(c Chunk, temp string) (used int64, err error) {
	bufs := append([][]byte{encodeHeader(c.ID, c.Size, c.Sums)}, d.pages(c, 0)...)
	err = d.inSubdir(c.ID, func() error {
		return vfs.With(d.FS, temp, vfs.Create|d.Mode, func(f vfs.File) error {
			if err := f.WriteV(bufs, 0); err != nil {
				return err
			}
			d.Account.BytesWritten.Add(uint64(fileSize(c.Size)))
			info, err := f.Stat()
			used = info.Used
			return err
		})
	})
	return used, err
}

// publish indexes a written chunk, and reports whether too many await a sync.
func (d *Dir) publish(c Chunk, compact bool) (backlog bool) {
	s := d.shardOf(c.ID)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clearBusy(c.ID)
	if s.closed {
		return false
	}
	e := entry{id: c.ID, size: uint32(c.Size), stamp: d.Account.Stamp(), compact: compact, verifiedAt: uint16(d.corruptFiles.Load())}
	d.charge(e.cost() - Cost(c.Size))
	d.index(s, e, false)
	s.unsynced[c.ID] = struct{}{}
	return len(s.unsynced) > maxUnsynced/len(d.shards)
}
