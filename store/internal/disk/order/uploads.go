package order

import (
	"maps"
	"math"
	"time"

	"github.com/elcache/elcache/wire"
)

// A policy may leave very little room for new entries, so the end of a large value could
// evict its start, and a value that was put cannot be fetched again. Its chunks are
// therefore pinned during the upload, and afterwards until later puts add up to its size.

const (
	maxPins = 1 << 16
	// pinTime is the age at which any pin ends, even if its upload never does.
	pinTime = time.Hour
	// writeTime is how long an ended pin is kept for the sake of its membership, in case
	// its chunk is still on its way to the disk.
	writeTime = 10 * time.Second
)

type pin struct {
	until      int64 // the value of uploads.chunksPut at which it ends
	since      time.Time
	membership // until the chunk is here
}

type uploads struct {
	chunks    map[wire.ChunkID]*pin
	chunksPut int64
	ignored   bool // set while victim has nothing but pinned chunks to choose from
}

func (u *uploads) pins(id wire.ChunkID) bool {
	p := u.chunks[id]
	return p != nil && !u.ignored && p.until > u.chunksPut
}

// open reports whether the chunk's upload has been neither committed nor abandoned.
func (u *uploads) open(id wire.ChunkID) bool {
	p := u.chunks[id]
	return p != nil && p.until == math.MaxInt64
}

// arrived takes from a chunk's pin the membership that it got before it was written.
func (u *uploads) arrived(id wire.ChunkID) (m membership) {
	if p := u.chunks[id]; p != nil {
		m, p.membership = p.membership, membership{}
	}
	return m
}

// Expect pins a chunk that is being put, whether or not it is here yet.
func (o *Order) Expect(id wire.ChunkID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	u := &o.uploads
	if u.chunks == nil {
		u.chunks = map[wire.ChunkID]*pin{}
	}
	if u.open(id) {
		return
	}
	u.chunksPut++
	if p := u.chunks[id]; p != nil {
		p.until, p.since = math.MaxInt64, time.Now()
	} else if len(u.chunks) < maxPins {
		u.chunks[id] = &pin{until: math.MaxInt64, since: time.Now()}
	}
}

// Commit says that the chunks' upload is complete.
func (o *Order) Commit(ids wire.IDs) {
	o.mu.Lock()
	defer o.mu.Unlock()
	u := &o.uploads
	o.linkSiblings(ids)
	o.changes++
	until := u.chunksPut + int64(ids.Len())
	if ids.Len() == 1 {
		until = 0
	}
	for i := range ids.Len() {
		if p := u.chunks[ids.At(i)]; p != nil {
			p.until, p.since = until, time.Now()
		}
	}
}

// Abandon unpins a chunk whose upload has not been committed.
func (o *Order) Abandon(id wire.ChunkID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.uploads.open(id) {
		delete(o.uploads.chunks, id)
	}
}

// DropEndedPins forgets the pins that have ended. Call it now and then.
func (o *Order) DropEndedPins() {
	o.mu.Lock()
	defer o.mu.Unlock()
	u, now := &o.uploads, time.Now()
	maps.DeleteFunc(u.chunks, func(_ wire.ChunkID, p *pin) bool {
		age := now.Sub(p.since)
		return age > pinTime || (p.until <= u.chunksPut && (p.commits == 0 || age > writeTime))
	})
}
