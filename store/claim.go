package store

import (
	"context"
	"sync"
	"time"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// claim is an upload's place among those whose chunks the disk will not get. Too many of
// them at once would evict each other's first chunks, and all fail. A client that stalls
// loses its place, and not its connection.
type claim struct {
	account     *budget.Account
	most        int64   // that one upload counts for
	bytes, size int64   // of the last reach
	part        float64 // of each byte that counts, where other stores take the rest
}

// MemoryOnly reports whether the disk will not get values that are written in mode.
//
// Node only.
func (p *Pool) MemoryOnly(mode wire.WriteMode) bool { return !p.toDisk(mode) }

// needsClaim reports whether a value of that size, or -1, is several chunks in memory alone.
func (p *Pool) needsClaim(mode wire.WriteMode, size int64) bool {
	return (size < 0 || size > wire.ChunkSize) && !p.toDisk(mode)
}

func (p *Pool) openClaim(client *budget.Client) *claim {
	share := p.partition.uploads.Values
	return &claim{account: share.OpenRevocable(client), most: share.Size() / 2, part: 1}
}

// reach waits until an upload of that size, or -1, may have stored so many bytes.
func (c *claim) reach(ctx context.Context, bytes, size int64) error {
	c.bytes, c.size = bytes, size
	counted := func(bytes int64) int64 { return min(int64(float64(bytes)*c.part), c.most) }
	if size >= 0 {
		return unstaged(c.account.GrowTo(ctx, counted(bytes), counted(size)))
	}
	// It goes on only if it could be of the largest size, but most are far smaller.
	defer c.account.CancelReservation()
	return unstaged(c.account.GrowTo(ctx, counted(bytes), c.most))
}

// regain waits for a place that was lost within a chunk. That is against the budget's ranks, so
// it is done only while the chunk's share is half free, which lets all others finish theirs.
func (c *claim) regain(ctx context.Context, chunk *budget.Account) error {
	if c.account.Bytes() > 0 || (chunk != nil && !chunk.HalfFree()) {
		return nil
	}
	return c.reach(ctx, c.bytes, c.size)
}

// maxAnnounced bounds a partition's list of announced uploads. More go without a claim.
const maxAnnounced = 1024

// announcements are the uploads whose chunks come in separate requests, by their keys' points.
type announcements struct {
	mu      sync.Mutex
	uploads map[uint64]*announced
}

type announced struct {
	claim  *claim
	client *budget.Client // awaited, except while a request of it waits for the node
	turn   chan struct{}  // holds a value while a request is in reach

	// Guarded by announcements.mu.
	size, bytes int64
	users       int // the list, and each call of AdmitUpload
	expiry      *time.Timer
}

// AdmitUpload waits until there is room for so many more chunks of the value that a client is
// uploading to key. size is the value's, or as much of it as the client knows so far.
// capacity is what Capacity is for all the stores that the chunks are spread over.
// EndUpload gives the room back, and so does a minute without a call.
//
// Node only.
func (p *Pool) AdmitUpload(ctx context.Context, key []byte, mode wire.WriteMode, size int64, chunks int, capacity int64) error {
	if size == wire.ChunkSize { // one chunk alone would come as a plain put
		size = -1
	}
	if !p.needsClaim(mode, size) {
		return nil
	}
	u, bytes := p.announce(wire.KeyPoint(key), size, int64(chunks)*wire.ChunkSize, float64(p.Capacity(mode))/float64(max(capacity, 1)))
	if u == nil {
		return nil
	}
	list := &p.partition.announced
	defer list.leave(u)
	defer u.client.Yield()()
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
	case <-ctx.Done():
		return unstaged(context.Cause(ctx))
	}
	list.mu.Lock()
	if size = u.size; size >= 0 {
		bytes = min(bytes, size)
	}
	list.mu.Unlock()
	return u.claim.reach(ctx, bytes, size)
}

// announce joins an upload, and returns it with the bytes that it has announced in all.
func (p *Pool) announce(point uint64, size, more int64, part float64) (*announced, int64) {
	list := &p.partition.announced
	list.mu.Lock()
	defer list.mu.Unlock()
	u := list.uploads[point]
	if u == nil {
		if len(list.uploads) >= maxAnnounced {
			return nil, 0
		}
		client := budget.NewClient(nil)
		client.Await()
		u = &announced{claim: p.openClaim(client), client: client, turn: make(chan struct{}, 1), size: size, users: 1}
		u.claim.part = part
		u.expiry = time.AfterFunc(uploadHold, func() { list.end(point) })
		if list.uploads == nil {
			list.uploads = map[uint64]*announced{}
		}
		list.uploads[point] = u
	}
	if size != u.size { // the client finds it out as it goes
		u.size = -1
	}
	u.bytes, u.users = u.bytes+more, u.users+1
	u.expiry.Stop() // until nobody waits in it
	return u, u.bytes
}

// leave ends a call of AdmitUpload.
func (l *announcements) leave(u *announced) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(u)
	if u.users == 1 && u.expiry != nil {
		u.expiry.Reset(uploadHold)
	}
}

func (l *announcements) release(u *announced) {
	u.users--
	if u.users == 0 {
		u.claim.account.Close()
	}
}

func (l *announcements) end(point uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := l.uploads[point]; u != nil {
		delete(l.uploads, point)
		u.expiry.Stop()
		u.expiry = nil
		l.release(u)
	}
}

// EndUpload gives back what AdmitUpload has taken for key, if anything.
//
// Node only.
func (p *Pool) EndUpload(key []byte) { p.partition.announced.end(wire.KeyPoint(key)) }

// clientOf returns the client of the upload announced for key, or nil.
func (l *announcements) clientOf(key []byte) *budget.Client {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := l.uploads[wire.KeyPoint(key)]; u != nil {
		return u.client
	}
	return nil
}

// JoinUpload makes the stage's progress count as that of the upload announced for key, if any.
//
// Node only.
func (st *Stage) JoinUpload(key []byte) { st.upload = st.pool.partition.announced.clientOf(key) }

// UploadProgressed is JoinUpload for a stage in another store.
//
// Node only.
func (p *Pool) UploadProgressed(key []byte) {
	if client := p.partition.announced.clientOf(key); client != nil {
		client.Moved()
	}
}

// StalledFunc returns a function, which any goroutine may call, that reports whether the stage's
// sender has stalled.
//
// Node only.
func (st *Stage) StalledFunc() func() bool { return st.lease.client.Stalled }
