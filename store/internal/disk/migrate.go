package disk

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// When the pools change, Open moves records between spaces. A record is made durable in its
// new space, and only then invalidated in the old one. A crash in between leaves two equal
// copies. Neither can go stale, because the next start finishes the move before it serves.

// moveBatch is how many records move between two syncs.
const moveBatch = 8192

// routing returns a fingerprint of where keys go, or 0 if that is not known.
func (o *Options) routing() uint64 {
	if o.Routing == "" {
		return 0
	}
	text := fmt.Appendf(nil, "%q", o.Routing)
	for _, s := range o.Spaces {
		text = fmt.Appendf(text, "%q", s.Prefix)
	}
	return wire.KeyPoint(text) | 1
}

func (h *lockedDir) setRouting(routing uint64) error {
	if h.routing == routing {
		return nil
	}
	h.routing = routing
	return h.put(binary.BigEndian.AppendUint64(nil, routing), routingOffset)
}

// unassignChunks records the time of a change of pools. Until its next use, no older chunk
// is known to be in its pool's space.
func (t *Tier) unassignChunks(h *lockedDir) error {
	now := t.totals.Stamp()
	t.totals.PoolsChanged.Store(now)
	return h.put(binary.BigEndian.AppendUint64(nil, uint64(now)), changedOffset)
}

// migrate moves every record to its space, and removes the spaces that are no longer
// configured, which come last in t.spaces.
func (t *Tier) migrate() error {
	for _, s := range t.spaces {
		s.account.Index.SetLimit(s.indexLimit + s.account.Index.Used())
	}
	for _, s := range t.spaces {
		m := move{from: s, linked: map[wire.ChunkID]struct{}{}}
		if err := m.run(); err != nil {
			return fmt.Errorf("moving records between pools: %w", err)
		}
	}
	for len(t.spaces) > len(t.opts.Spaces) {
		s := t.spaces[len(t.spaces)-1]
		t.spaces = t.spaces[:len(t.spaces)-1]
		s.closeIndexes()
		if err := errors.Join(s.log.CloseFiles(), vfs.Discard(t.opts.FS, s.snapshots.path)); err != nil {
			return err
		}
	}
	return t.eraseFormerLogs()
}

func (t *Tier) eraseFormerLogs() error {
	return recordlog.Erase(t.opts.FS, t.opts.path(logsName), func(tag uint64) bool { return !t.configured(tag) })
}

// move takes out of one space what no longer belongs there.
type move struct {
	from   *Space
	linked map[wire.ChunkID]struct{} // chunks that another space has now
	// These have not been committed yet.
	hashes []uint64
	ids    []wire.ChunkID
}

func (m *move) run() error {
	if err := m.from.walk(m.record); err != nil {
		return err
	}
	if m.from.number >= len(m.from.tier.opts.Spaces) {
		if err := m.moveUnnamedChunks(); err != nil {
			return err
		}
	}
	if err := m.commit(); err != nil || len(m.linked) == 0 {
		return err
	}
	err := m.from.walk(func(r recordlog.Record) error {
		for ids, i := chunksOf(r.Descriptor), 0; i < ids.Len(); i++ {
			delete(m.linked, ids.At(i)) // a record that stays needs it too
		}
		return nil
	})
	for id := range m.linked {
		if err == nil {
			err = m.from.chunks.Remove(id)
		}
	}
	return err
}

// walk is Scan for a start, which has no timeout.
func (s *Space) walk(visit func(recordlog.Record) error) error {
	for c := s.log.Walk(); !c.Done(); {
		records, err := s.log.Next(c)
		for i := 0; i < len(records) && err == nil; i++ {
			err = visit(records[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *move) record(r recordlog.Record) error {
	t := m.from.tier
	to := t.spaces[t.opts.Route(r.Key)]
	if to == m.from {
		return nil
	}
	for ids, i := chunksOf(r.Descriptor), 0; i < ids.Len(); i++ {
		if err := m.link(to, ids.At(i)); err != nil {
			return err
		}
	}
	for !to.log.Append(r.Hash, r.Key, r.Version, r.ExpiryMs, [][]byte{r.Descriptor}) {
		if err := errors.Join(to.flushOp(), to.fitIndex(recordlog.EntryCost)); err != nil {
			return err
		}
	}
	m.hashes = append(m.hashes, r.Hash)
	if len(m.hashes) < moveBatch {
		return nil
	}
	return m.commit()
}

func (m *move) link(to *Space, id wire.ChunkID) error {
	if _, ok := m.from.chunks.Has(id); !ok {
		return nil
	}
	m.linked[id], m.ids = struct{}{}, append(m.ids, id)
	if err := to.fitIndex(chunkdir.EntryCost); err != nil {
		return err
	}
	return to.chunks.Link(m.from.chunks, id)
}

// moveUnnamedChunks gives the shared space the chunks that no record here names. In a
// cluster their records are on other nodes.
func (m *move) moveUnnamedChunks() error {
	var ids []wire.ChunkID
	collect := func(id wire.ChunkID, _ int) {
		if _, ok := m.linked[id]; !ok {
			ids = append(ids, id)
		}
	}
	for cursor := m.from.chunks.Walk(0, collect); cursor != 0; {
		cursor = m.from.chunks.Walk(cursor, collect)
	}
	shared := m.from.tier.spaces[0]
	for _, id := range ids {
		if err := shared.fitIndex(chunkdir.EntryCost); err != nil {
			return err
		}
		// The second step is for a chunk that the shared space had already.
		if err := errors.Join(shared.chunks.TakeOverflow(m.from.chunks, id), m.from.chunks.Remove(id)); err != nil {
			return err
		}
	}
	return nil
}

// commit syncs the moved records and chunks in their new spaces, and then invalidates the
// old records. It runs even if nothing has moved, because tombstones from a start that was
// killed may not be durable yet.
func (m *move) commit() error {
	if err := m.from.chunks.SyncNames(m.ids); err != nil {
		return err
	}
	for _, s := range m.from.tier.spaces {
		if err := s.syncLog(); err != nil {
			return err
		}
	}
	for _, hash := range m.hashes {
		m.from.log.Invalidate(hash)
	}
	m.hashes, m.ids = m.hashes[:0], m.ids[:0]
	return m.from.syncLog()
}
