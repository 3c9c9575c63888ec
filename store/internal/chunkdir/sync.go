package chunkdir

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// Unsynced returns the chunks that were written and are not durable yet.
func (d *Dir) Unsynced() (ids []wire.ChunkID) {
	d.each(func(s *shard) { ids = slices.AppendSeq(ids, maps.Keys(s.unsynced)) })
	return ids
}

// MarkUnverified makes the next Sync with check set verify a chunk, and reports whether it
// marked the chunk. Unless always is set, it does so only if another file has proved
// corrupt since this one was written or verified, as damage tends to hit several files.
func (d *Dir) MarkUnverified(id wire.ChunkID, always bool) bool {
	s, corruptFiles := d.shardOf(id), uint16(d.corruptFiles.Load())
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.find(id)
	if n == 0 || (!always && s.at(n).verifiedAt == corruptFiles) {
		return false
	}
	s.at(n).unverified = true
	return true
}

// Sync makes chunks durable. If any is absent it syncs the others, and returns
// accounting.ErrGone. With check set, it first reads and verifies each unverified chunk.
// Chunks from an earlier run begin as unverified, because a power cut may have kept a
// file's name without its content.
func (d *Dir) Sync(ids []wire.ChunkID, check bool) (gone error) {
	var synced []entry
	for _, id := range ids {
		switch e, needed, err := d.syncFile(id, check); {
		case errors.Is(err, accounting.ErrGone):
			gone = err
		case err != nil:
			return err
		case needed:
			synced = append(synced, e)
		}
	}
	names := make([]wire.ChunkID, len(synced))
	for i, e := range synced {
		names[i] = e.id
	}
	if err := d.SyncNames(names); err != nil {
		return err
	}
	for _, e := range synced {
		s := d.shardOf(e.id)
		s.mu.Lock()
		if n := s.find(e.id); n != 0 && s.at(n).generation == e.generation {
			if check && e.unverified {
				s.at(n).unverified, s.at(n).verifiedAt = false, uint16(d.corruptFiles.Load())
			}
			delete(s.unsynced, e.id)
		} else {
			gone = accounting.ErrGone
		}
		s.mu.Unlock()
	}
	return gone
}

// syncFile syncs the content of one chunk, and reports whether there was anything to do.
func (d *Dir) syncFile(id wire.ChunkID, check bool) (e entry, needed bool, err error) {
	s := d.shardOf(id)
	s.mu.Lock()
	n := s.find(id)
	if n != 0 {
		e = *s.at(n)
		_, needed = s.unsynced[id]
	}
	s.mu.Unlock()
	if n == 0 {
		return e, false, accounting.ErrGone
	}
	check = check && e.unverified
	if !needed && !check {
		return e, false, nil
	}
	return e, true, d.read(e, func(f vfs.File) error {
		if check {
			d.Account.BytesRead.Add(uint64(fileSize(int(e.size))))
			if err := verify(f, d.Hash, id, int(e.size)); err != nil {
				return err
			}
		}
		err := f.Sync()
		if vfs.IsUnreadable(err) && e.unverified && !check && d.Mode == vfs.Direct {
			// An earlier run wrote the file with direct I/O, so the failed sync has lost no
			// cached pages. The chunk stays unverified, so no put relies on it unchecked.
			d.Account.Errors.Add(1)
			return nil
		}
		if err != nil {
			// A second try could succeed without having saved anything.
			if dropErr := d.drop(e, accounting.Corrupt); dropErr != nil || !vfs.IsUnreadable(err) {
				return errors.Join(err, dropErr)
			}
			return fmt.Errorf("%w: %w", accounting.ErrChunkDropped, err)
		}
		return nil
	})
}

// SyncNames makes the directory entries of chunks durable.
func (d *Dir) SyncNames(ids []wire.ChunkID) error {
	if len(ids) == 0 {
		return nil
	}
	var done [subdirs]bool
	for _, id := range ids {
		if done[id[0]] {
			continue
		}
		done[id[0]] = true
		if err := d.FS.SyncDir(subdirPath(d.Root, id[0])); err != nil && !vfs.IsMissing(err) {
			return err
		}
	}
	return d.FS.SyncDir(d.Root)
}

// UpdateModTimes sets the times of some files to their chunks' last use, which is what
// orders them after a restart. more says that others are left.
func (d *Dir) UpdateModTimes() (more bool, err error) {
	const step = 128
	var due []entry
	d.each(func(s *shard) {
		for id := range s.staleModTimes {
			if len(due) == step {
				more = true
				return
			}
			due = append(due, *s.at(s.find(id)))
			delete(s.staleModTimes, id)
		}
	})
	for _, e := range due {
		if err := d.FS.SetModTime(d.path(e.id, int(e.size)), e.stamp); err != nil && !vfs.IsMissing(err) {
			return false, err
		}
	}
	return more, nil
}
