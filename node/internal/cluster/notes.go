package cluster

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const notesFile = "notes"

// The file is a sequence of records:
//
//	u8 kind | u64 a | u64 b
const (
	recordNote = 1 // a is a key's hash, b a version
	recordOwed = 2 // the notes from here on are for member a
	recordLost = 3 // member a has missed more than the notes say
	recordSize = 17
	// recordCost allows for the framing that the store adds to an append.
	recordCost = recordSize + 16
)

// notebook records the writes that this node takes part in while members are
// away, until each has read them. Eviction has no say in it. When it is full,
// the member that has been away longest is told that its notes are lost.
type notebook struct {
	state store.State
	limit int

	// writing orders the file's changes. mu is never held across one, so that a
	// slow disk cannot delay gossip.
	writing sync.Mutex
	written int64 // bytes in the file

	mu      sync.Mutex
	entries map[uint64]noted
	owed    map[wire.NodeID]uint32 // the page that a member's notes start on
	lost    []wire.NodeID          // oldest first
	page    uint32                 // turns each time that a member goes away
	changed bool                   // in a way that the file does not show
}

type noted struct {
	version uint64
	page    uint32
}

func newNotebook(state store.State, limit int) *notebook {
	if bytes := state.Limit(); bytes > 0 {
		// The file is rewritten beside its old self, and grows again from there.
		limit = min(limit, int(bytes/4/recordSize))
	}
	return &notebook{state: state, limit: limit, entries: map[uint64]noted{}, owed: map[wire.NodeID]uint32{}}
}

// decode fills an empty notebook from its file.
func (n *notebook) decode(data []byte) error {
	if len(data)%recordSize != 0 {
		return errors.New("the notes end inside a record")
	}
	for record := range slices.Chunk(data, recordSize) {
		a, b := binary.BigEndian.Uint64(record[1:]), binary.BigEndian.Uint64(record[9:])
		switch record[0] {
		case recordNote:
			n.entries[a] = noted{max(b, n.entries[a].version), n.page}
		case recordOwed:
			n.owe(wire.NodeID(a))
		case recordLost:
			n.markLost(wire.NodeID(a))
		default:
			return errors.New("the notes hold a record of an unknown kind")
		}
	}
	n.trim() // the limit may have been higher
	n.changed = data == nil || len(data) > 0
	return nil
}

// trim gives up on the members that have been away longest, until the notes fit.
func (n *notebook) trim() {
	for len(n.entries) > n.limit && len(n.owed) > 0 {
		ids := slices.Collect(maps.Keys(n.owed))
		n.markLost(slices.MinFunc(ids, func(a, b wire.NodeID) int { return int(n.owed[a]) - int(n.owed[b]) }))
	}
}

func appendRecord(b []byte, kind uint8, x, y uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(append(b, kind), x), y)
}

func (n *notebook) encode() []byte {
	b := []byte{} // nil would remove the file, and a missing one is damage
	for _, id := range n.lost {
		b = appendRecord(b, recordLost, uint64(id), 0)
	}
	// Pages are not kept: after a restart everyone gets all notes, which is harmless.
	for id := range n.owed {
		b = appendRecord(b, recordOwed, uint64(id), 0)
	}
	for hash, e := range n.entries {
		b = appendRecord(b, recordNote, hash, e.version)
	}
	return b
}

func (n *notebook) owe(id wire.NodeID) {
	if _, ok := n.owed[id]; !ok {
		n.page++
		n.owed[id] = n.page
	}
}

// maxLost bounds the members that are remembered as having lost their notes.
const maxLost = 512

func (n *notebook) markLost(id wire.NodeID) {
	if !slices.Contains(n.lost, id) {
		n.lost, n.changed = append(n.lost[max(len(n.lost)+1-maxLost, 0):], id), true
	}
	n.release(id)
}

// release drops the entries that only id needed.
func (n *notebook) release(id wire.NodeID) {
	if _, ok := n.owed[id]; !ok {
		return
	}
	delete(n.owed, id)
	if n.changed = true; len(n.owed) == 0 {
		n.entries = map[uint64]noted{}
		return
	}
	first := slices.Min(slices.Collect(maps.Values(n.owed)))
	maps.DeleteFunc(n.entries, func(_ uint64, e noted) bool { return e.page < first })
}

// add notes a write for the absent members. It has reached the operating system
// when add returns.
func (n *notebook) add(ctx context.Context, absent []wire.NodeID, hash, version uint64) error {
	if len(absent) == 0 {
		return nil
	}
	n.writing.Lock()
	defer n.writing.Unlock()
	if records := n.enter(absent, hash, version); len(records) > 0 {
		if n.written += int64(len(records) / recordSize * recordCost); n.written < n.state.Limit()/2 && !n.dirty() {
			return n.checked(n.state.Append(ctx, notesFile, records))
		}
		n.touch()
	}
	return n.rewrite(ctx)
}

// enter returns the records that the write adds to the file.
func (n *notebook) enter(absent []wire.NodeID, hash, version uint64) (records []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	wanted := false
	for _, id := range absent {
		if slices.Contains(n.lost, id) {
			continue
		}
		if _, ok := n.owed[id]; !ok {
			n.owe(id)
			records = appendRecord(records, recordOwed, uint64(id), 0)
		}
		wanted = true
	}
	if !wanted {
		return nil
	}
	n.entries[hash] = noted{max(version, n.entries[hash].version), n.page}
	n.trim()
	return appendRecord(records, recordNote, hash, version)
}

func (n *notebook) dirty() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.changed
}

// touch makes the next save write the file anew.
func (n *notebook) touch() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.changed = true
}

func (n *notebook) checked(err error) error {
	if err == nil {
		return nil
	}
	n.touch()
	return unavailable("noting a write for an absent member", err)
}

func (n *notebook) save(ctx context.Context) error {
	n.writing.Lock()
	defer n.writing.Unlock()
	return n.rewrite(ctx)
}

func (n *notebook) rewrite(ctx context.Context) error {
	n.mu.Lock()
	if !n.changed || n.state.Limit() == 0 {
		n.mu.Unlock()
		return nil
	}
	data := n.encode()
	n.changed = false
	n.mu.Unlock()
	n.written = int64(len(data))
	return n.checked(n.state.Save(ctx, notesFile, data))
}

// notesFor returns what a member has missed.
func (n *notebook) notesFor(id wire.NodeID) peer.Notes {
	n.mu.Lock()
	defer n.mu.Unlock()
	notes := peer.Notes{Lost: slices.Contains(n.lost, id)}
	if first, ok := n.owed[id]; ok {
		for hash, e := range n.entries {
			if e.page >= first {
				notes.List = append(notes.List, peer.Note{Hash: hash, Version: e.version})
			}
		}
	}
	return notes
}

// all returns every note. They count as lost if those of any of the given members are.
func (n *notebook) all(members map[wire.NodeID]wire.Member) (notes peer.Notes) {
	n.mu.Lock()
	defer n.mu.Unlock()
	notes.Lost = slices.ContainsFunc(n.lost, func(id wire.NodeID) bool {
		m, known := members[id]
		return known && m.State != wire.StateLeft
	})
	for hash, e := range n.entries {
		notes.List = append(notes.List, peer.Note{Hash: hash, Version: e.version})
	}
	return notes
}

// drop forgets what is owed to a member, which has applied it.
func (n *notebook) drop(id wire.NodeID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if i := slices.Index(n.lost, id); i >= 0 {
		n.lost, n.changed = slices.Delete(n.lost, i, i+1), true
	}
	n.release(id)
}

// giveUp stops noting for a member that is not expected back.
func (n *notebook) giveUp(id wire.NodeID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.markLost(id)
}

// introduce owes a member that was just met what was noted for strangers.
func (n *notebook) introduce(id wire.NodeID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	// If the strangers' notes were lost, the member keeps its data all the same:
	// a node that never met the cluster must not be able to empty it.
	if page, ok := n.owed[strangers]; ok {
		n.owed[id], n.changed = page, true
	}
}
