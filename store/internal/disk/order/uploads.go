package order

import (
	"maps"
	"math"
	"time"

	"github.com/elcache/elcache/wire"
)

// A policy may leave new entries very little room, and a value that is put cannot
// be fetched again. So its chunks are pinned during the upload, and afterwards until
// later puts add up to its size: a large value never loses its start to its own end.

const (
	maxPins = 1 << 16
	// pinTime ends the pins that nothing else does.
	pinTime = time.Hour
)

type pin struct {
	until int64 // on the scale of uploads.chunksPut
	since time.Time
}

type uploads struct {
	chunks    map[wire.ChunkID]pin
	chunksPut int64
	ignored   bool
}

func (u *uploads) pins(id wire.ChunkID) bool { return !u.ignored && u.chunks[id].until > u.chunksPut }

// Expect pins a chunk that is being put, whether or not it is here yet.
func (o *Order) Expect(id wire.ChunkID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	u := &o.uploads
	if u.chunks == nil {
		u.chunks = map[wire.ChunkID]pin{}
	}
	if u.chunks[id].until == math.MaxInt64 {
		return
	}
	u.chunksPut++
	if len(u.chunks) < maxPins {
		u.chunks[id] = pin{math.MaxInt64, time.Now()}
	}
}

// Commit says that the chunks' upload is complete.
func (o *Order) Commit(ids wire.IDs) {
	o.mu.Lock()
	defer o.mu.Unlock()
	u := &o.uploads
	for i := range ids.Len() {
		p, pinned := u.chunks[ids.At(i)]
		p.until = u.chunksPut + int64(ids.Len())
		if pinned && ids.Len() > 1 {
			u.chunks[ids.At(i)] = p
		} else {
			delete(u.chunks, ids.At(i))
		}
	}
}

// Abandon unpins a chunk whose upload has not been committed.
func (o *Order) Abandon(id wire.ChunkID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.uploads.chunks[id].until == math.MaxInt64 {
		delete(o.uploads.chunks, id)
	}
}

// Tidy forgets the pins that have ended. Call it now and then.
func (o *Order) Tidy() {
	o.mu.Lock()
	defer o.mu.Unlock()
	u, now := &o.uploads, time.Now()
	maps.DeleteFunc(u.chunks, func(_ wire.ChunkID, p pin) bool { return p.until <= u.chunksPut || now.Sub(p.since) > pinTime })
}
