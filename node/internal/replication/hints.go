package replication

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the hints that this node keeps for absent members, and their file. Unlike
// Dynamo's, a hint has no value: it is only a key's hash and a version. The member that
// reads it drops its older copy (catchup.go), and a handoff brings the new one.

// The hints' file is a sequence of records:
//
//	u8 kind | u64 a | u64 b
const (
	recordHint = 1 // a is a key's hash, b a version
	recordOwed = 2 // the hints from here on are for member a
	recordLost = 3 // member a has missed more than the hints say
	recordSize = 17
	// appendCost allows for the framing that the store adds to an append.
	appendCost = 16
)

// hints records the writes that this node takes part in while members are absent, until
// each member has applied them. The invariant is that a member is told either of every
// write that it has missed, or that its hints are lost. So eviction never drops a hint, and
// when the table is full, the member that has been away longest loses all of its hints.
//
// All absent members share one table. Time is cut into periods, a new one each time a
// member goes away, and a member is owed the entries of its own period and later ones.
type hints struct {
	limit     int
	fileLimit int64 // 0 without a disk

	mu      sync.Mutex
	entries map[uint64]hint        // by the key's hash
	owed    map[wire.NodeID]uint32 // the period that a member's hints start in
	lost    []wire.NodeID          // the members whose hints are lost, oldest first
	// lostEarlier has those of lost that have missed nothing since the file was read.
	lostEarlier []wire.NodeID
	period      uint32 // rises each time that a member goes away

	unwritten []byte // records that the file lacks
	rewrite   bool   // the file must be written anew
	fileSize  int64
}

type hint struct {
	version uint64
	period  uint32
}

func newHints(limit int, fileLimit int64) *hints {
	if fileLimit > 0 {
		// The file is rewritten beside its old self, and grows again from there.
		limit = min(limit, int(fileLimit/4/recordSize))
	}
	return &hints{limit: limit, fileLimit: fileLimit, entries: map[uint64]hint{}, owed: map[wire.NodeID]uint32{}}
}

// decode fills empty hints from their file, which is nil if it is missing.
func (h *hints) decode(data []byte) error {
	if len(data)%recordSize != 0 {
		return errors.New("the hints end inside a record")
	}
	for record := range slices.Chunk(data, recordSize) {
		a, b := binary.BigEndian.Uint64(record[1:]), binary.BigEndian.Uint64(record[9:])
		switch record[0] {
		case recordHint:
			h.entries[a] = hint{max(b, h.entries[a].version), h.period}
		case recordOwed:
			h.owe(wire.NodeID(a))
		case recordLost:
			h.markLost(wire.NodeID(a))
		default:
			return errors.New("the hints hold a record of an unknown kind")
		}
	}
	h.trim() // the limit may have been higher
	h.lostEarlier = slices.Clone(h.lost)
	h.rewrite = data == nil || len(data) > 0
	return nil
}

// trim gives up on the members that have been away longest, until the hints fit.
func (h *hints) trim() {
	for len(h.entries) > h.limit && len(h.owed) > 0 {
		ids := slices.Sorted(maps.Keys(h.owed))
		h.markLost(slices.MinFunc(ids, func(a, b wire.NodeID) int { return cmp.Compare(h.owed[a], h.owed[b]) }))
	}
}

func appendRecord(b []byte, kind uint8, x, y uint64) []byte {
	return peer.AppendNumbers(append(b, kind), x, y)
}

// encode returns the whole file. The order of its hints has no meaning.
func (h *hints) encode() []byte {
	b := make([]byte, 0, recordSize*(len(h.lost)+len(h.owed)+len(h.entries))) // nil would remove the file
	for _, id := range h.lost {
		b = appendRecord(b, recordLost, uint64(id), 0)
	}
	// Periods are not kept: after a restart everyone gets all hints, which is harmless.
	for _, id := range slices.Sorted(maps.Keys(h.owed)) {
		b = appendRecord(b, recordOwed, uint64(id), 0)
	}
	for hash, e := range h.entries {
		b = appendRecord(b, recordHint, hash, e.version)
	}
	return b
}

// owe starts a new period for a member, unless it is owed hints already.
func (h *hints) owe(id wire.NodeID) {
	if _, ok := h.owed[id]; !ok {
		h.period++
		h.owed[id] = h.period
	}
}

// maxLost bounds the members that are remembered as having lost their hints.
const maxLost = 512

func (h *hints) markLost(id wire.NodeID) {
	if !slices.Contains(h.lost, id) {
		h.lostEarlier = slices.DeleteFunc(h.lostEarlier, func(other wire.NodeID) bool { return other == id })
		h.lost, h.rewrite = append(h.lost[max(len(h.lost)+1-maxLost, 0):], id), true
	}
	h.release(id)
}

// release drops the entries that only id needed.
func (h *hints) release(id wire.NodeID) {
	if _, ok := h.owed[id]; !ok {
		return
	}
	delete(h.owed, id)
	h.rewrite = true
	if len(h.owed) == 0 {
		h.entries = map[uint64]hint{}
		return
	}
	first := slices.Min(slices.Collect(maps.Values(h.owed)))
	maps.DeleteFunc(h.entries, func(_ uint64, e hint) bool { return e.period < first })
}

// add records a write for the absent members. It reports whether the file may still lack
// something that they must be told, be it this hint or the loss of theirs.
func (h *hints) add(absent []wire.NodeID, hash, version uint64) (unsaved bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	wanted := false
	if len(h.lostEarlier) > 0 {
		h.lostEarlier = slices.DeleteFunc(h.lostEarlier, func(id wire.NodeID) bool { return slices.Contains(absent, id) })
	}
	for _, id := range absent {
		if _, ok := h.owed[id]; !ok {
			if slices.Contains(h.lost, id) {
				continue
			}
			h.owe(id)
			h.log(recordOwed, uint64(id), 0)
		}
		wanted = true
	}
	if wanted {
		h.entries[hash] = hint{max(version, h.entries[hash].version), h.period}
		h.log(recordHint, hash, version)
		h.trim()
	}
	return h.fileLimit > 0 && (wanted || h.rewrite || h.fileSize < 0)
}

// log queues a record for the file, unless the file is to be rewritten anyway.
func (h *hints) log(kind uint8, a, b uint64) {
	if h.fileLimit == 0 || h.rewrite {
		return
	}
	h.unwritten = appendRecord(h.unwritten, kind, a, b)
	if len(h.unwritten) > h.limit*recordSize { // the disk is behind, and a rewrite is now shorter
		h.unwritten, h.rewrite = nil, true
	}
}

// takeUnsaved returns the records to append to the file or, if whole is true, its new
// contents. Unless data is nil, the caller must report the outcome to saved.
func (h *hints) takeUnsaved() (data []byte, whole bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	data, h.unwritten = h.unwritten, nil
	if len(data) > 0 {
		h.fileSize += int64(len(data)) + appendCost
	}
	if h.fileLimit == 0 || (!h.rewrite && h.fileSize < h.fileLimit/2) {
		return data, false
	}
	h.rewrite, h.fileSize = false, -1 // until it is saved
	return h.encode(), true
}

// saved takes the outcome of writing what takeUnsaved gave.
func (h *hints) saved(data []byte, whole bool, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if whole {
		h.fileSize = int64(len(data))
	}
	h.rewrite = h.rewrite || err != nil
}

// requestRewrite makes the next save write the whole file.
func (h *hints) requestRewrite() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.rewrite = true
}

// owedTo returns what a member has missed.
func (h *hints) owedTo(id wire.NodeID) peer.Hints {
	h.mu.Lock()
	first, owed := h.owed[id]
	list := peer.Hints{Lost: slices.Contains(h.lost, id), LostEarlier: slices.Contains(h.lostEarlier, id)}
	if owed {
		list.List = h.since(first)
	}
	h.mu.Unlock()
	return sorted(list)
}

// all returns every hint. The list is marked as lost if the hints are lost for any member
// for which matters returns true.
func (h *hints) all(matters func(wire.NodeID) bool) peer.Hints {
	h.mu.Lock()
	list := peer.Hints{Lost: slices.ContainsFunc(h.lost, matters), List: h.since(0)}
	h.mu.Unlock()
	return sorted(list)
}

func (h *hints) since(period uint32) (list []peer.Hint) {
	for hash, e := range h.entries {
		if e.period >= period {
			list = append(list, peer.Hint{Hash: hash, Version: e.version})
		}
	}
	return list
}

func sorted(h peer.Hints) peer.Hints {
	slices.SortFunc(h.List, func(a, b peer.Hint) int { return cmp.Compare(a.Hash, b.Hash) })
	return h
}

// drop forgets what is owed to a member, which has applied it.
func (h *hints) drop(id wire.NodeID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if i := slices.Index(h.lost, id); i >= 0 {
		h.lost, h.rewrite = slices.Delete(h.lost, i, i+1), true
	}
	h.release(id)
}

// giveUp stops recording for a member that is not expected back.
func (h *hints) giveUp(id wire.NodeID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.markLost(id)
}

func (h *hints) lostFor(id wire.NodeID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Contains(h.lost, id)
}

// addMember decides what a member that this node has just met is owed. Normally that is
// what was recorded for unmetMembers. If apart is true, the member has been in the cluster
// while this node was cut off from it. It is then owed every hint, because it may have
// received its copies from the absent members.
func (h *hints) addMember(id wire.NodeID, apart bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	// A loss of the hints for unmetMembers is not passed on. Otherwise a node that had
	// never met the cluster could make all members drop their data.
	period, ok := h.owed[unmetMembers]
	if apart && len(h.owed) > 0 {
		period, ok = slices.Min(slices.Collect(maps.Values(h.owed))), true
	}
	if ok {
		h.owed[id], h.rewrite = period, true
	}
}
