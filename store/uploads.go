package store

import (
	"context"
	"sync"
	"time"

	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// uploadSlot admits one upload whose chunks stay in memory only. Too many such uploads at once
// would evict each other's first chunks, and all would fail. So each reserves its size in the
// partition's Values share, and waits if that is full. A client that stalls loses its slot, but not
// its connection.
type uploadSlot struct {
	account     *budget.Account
	most        int64   // the most bytes that one upload is counted as
	bytes, size int64   // the arguments of the last growTo
	part        float64 // the fraction of the upload that lands here; other stores take the rest
}

// MemoryOnly reports whether values that are written in mode will not reach the disk.
//
// Node only.
func (p *Pool) MemoryOnly(mode wire.WriteMode) bool { return !p.toDisk(mode) }

// needsSlot reports whether a value may have several chunks that stay in memory only. size is -1 if
// it is not known.
func (p *Pool) needsSlot(mode wire.WriteMode, size int64) bool {
	return (size < 0 || size > wire.ChunkSize) && !p.toDisk(mode)
}

func (p *Pool) openSlot(client *budget.Client) *uploadSlot {
	share := p.partition.uploads.Values
	return &uploadSlot{account: share.OpenRevocable(client), most: share.Size() / 2, part: 1}
}

// growTo waits until the upload may store so many bytes in all. size is the whole upload's, or -1
// if that is not known.
func (c *uploadSlot) growTo(ctx context.Context, bytes, size int64) error {
	c.bytes, c.size = bytes, size
	counted := func(bytes int64) int64 { return min(int64(float64(bytes)*c.part), c.most) }
	if size >= 0 {
		return stageWaitError(c.account.GrowTo(ctx, counted(bytes), counted(size)))
	}
	// An upload of unknown size goes on only if there is room for the largest. Most are far
	// smaller, so it does not keep that room reserved.
	defer c.account.CancelReservation()
	return stageWaitError(c.account.GrowTo(ctx, counted(bytes), c.most))
}

// reacquire waits for a slot that the upload lost by stalling in the middle of a chunk. The upload
// already has memory for that chunk, so this wait breaks the order of budget.Budget. It therefore
// waits only while the chunk's share is half free, which lets all other uploads finish their
// chunks.
func (c *uploadSlot) reacquire(ctx context.Context, chunk *budget.Account) error {
	if c.account.Bytes() > 0 || (chunk != nil && !chunk.HalfFree()) {
		return nil
	}
	return c.growTo(ctx, c.bytes, c.size)
}

// maxAdmitted bounds a partition's uploadList. Further uploads go ahead without a slot.
const maxAdmitted = 1024

// uploadList has the admitted uploads whose chunks come in separate requests, by the hashes of
// their keys.
type uploadList struct {
	mu      sync.Mutex
	uploads map[uint64]*admittedUpload
}

// admittedUpload keeps an upload's slot between its requests.
type admittedUpload struct {
	slot   *uploadSlot
	client *budget.Client // counts as awaited, except while one of its requests waits for the node
	turn   chan struct{}  // a lock: only one request at a time may call growTo

	// Guarded by uploadList.mu.
	size, bytes int64
	users       int // references: one for the list, and one for each running AdmitUpload
	expiry      *time.Timer
}

// AdmitUpload waits until there is room for so many more chunks of the value that a client is
// uploading to key. size is the value's size, or as much of it as the client knows so far. capacity
// is the Capacity of all the stores together that the chunks are spread over. EndUpload gives the
// room back, and so does a minute without a call.
//
// Node only.
func (p *Pool) AdmitUpload(ctx context.Context, key []byte, mode wire.WriteMode, size int64, chunks int, capacity int64) error {
	if size == wire.ChunkSize { // a value of one chunk would come as a plain put, so more will follow
		size = -1
	}
	if !p.needsSlot(mode, size) {
		return nil
	}
	u, bytes := p.addToUpload(wire.KeyPoint(key), size, int64(chunks)*wire.ChunkSize, float64(p.Capacity(mode))/float64(max(capacity, 1)))
	if u == nil {
		return nil
	}
	list := &p.partition.admitted
	defer list.leave(u)
	defer u.client.Yield()()
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
	case <-ctx.Done():
		return stageWaitError(context.Cause(ctx))
	}
	list.mu.Lock()
	size = u.size
	if size >= 0 {
		bytes = min(bytes, size)
	}
	list.mu.Unlock()
	return u.slot.growTo(ctx, bytes, size)
}

// addToUpload adds more bytes to an upload, which it creates if need be. It returns the upload and
// its bytes so far, or nil if the list is full. The caller must call leave.
func (p *Pool) addToUpload(point uint64, size, more int64, part float64) (*admittedUpload, int64) {
	list := &p.partition.admitted
	list.mu.Lock()
	defer list.mu.Unlock()
	u := list.uploads[point]
	if u == nil {
		if len(list.uploads) >= maxAdmitted {
			return nil, 0
		}
		client := budget.NewClient(nil)
		client.Await()
		u = &admittedUpload{slot: p.openSlot(client), client: client, turn: make(chan struct{}, 1), size: size, users: 1}
		u.slot.part = part
		u.expiry = time.AfterFunc(uploadTimeout, func() { list.end(point) })
		if list.uploads == nil {
			list.uploads = map[uint64]*admittedUpload{}
		}
		list.uploads[point] = u
	}
	if size != u.size { // the client is finding the size out as it goes
		u.size = -1
	}
	u.bytes, u.users = u.bytes+more, u.users+1
	u.expiry.Stop() // leave restarts it once no request is waiting
	return u, u.bytes
}

// leave ends a call of AdmitUpload.
func (l *uploadList) leave(u *admittedUpload) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(u)
	if u.users == 1 && u.expiry != nil {
		u.expiry.Reset(uploadTimeout)
	}
}

func (l *uploadList) release(u *admittedUpload) {
	u.users--
	if u.users == 0 {
		u.slot.account.Close()
	}
}

func (l *uploadList) end(point uint64) {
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
func (p *Pool) EndUpload(key []byte) { p.partition.admitted.end(wire.KeyPoint(key)) }

// clientOf returns the client of the upload that was admitted for key, or nil.
func (l *uploadList) clientOf(key []byte) *budget.Client {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := l.uploads[wire.KeyPoint(key)]; u != nil {
		return u.client
	}
	return nil
}

// JoinUpload makes the stage's progress count as that of the upload that was admitted for key, if
// there is one. A slow upload then does not pass for a stalled one.
//
// Node only.
func (st *Stage) JoinUpload(key []byte) { st.upload = st.pool.partition.admitted.clientOf(key) }

// UploadProgressed records that the upload which was admitted for key has made progress in another
// store.
//
// Node only.
func (p *Pool) UploadProgressed(key []byte) {
	if client := p.partition.admitted.clientOf(key); client != nil {
		client.Moved()
	}
}

// StalledFunc returns a function, which any goroutine may call, that reports whether the stage's
// sender has stalled.
//
// Node only.
func (st *Stage) StalledFunc() func() bool { return st.reservation.client.Stalled }
