package coordinator

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	// smallBytes is the most that a request to an origin can be for and count as small.
	smallBytes = 1 << 20
	// minSkip is the least offset in a chunk at which a reader's blocks are fetched before the
	// start of the chunk. Doing so costs a second request.
	minSkip = 256 << 10
	// maxSpan is the most chunks in one request. A longer one saves little more of the
	// origin's latency, and needs more read-ahead to keep all connections busy.
	maxSpan = 4
	// maxSpanTime is how long such a request should take at most, since others wait for its slot.
	maxSpanTime = time.Second
	// followerGrace is how long a queued download outlives its last follower, who may only be between two
	// requests.
	followerGrace = 250 * time.Millisecond
)

// downloads is the table of chunks that this node is fetching from origins, or has queued. A
// follower is a reader that waits for a download. A download that has begun goes on when its
// followers leave, and origin_concurrency bounds the number of those. A queued one lasts only while
// it has a follower.
type downloads struct {
	mu      sync.Mutex
	objects map[string]*object
	// byName also keeps a finished download for followWait. So a reader that was between two
	// requests still learns the chunk's ID, even if the descriptor has been evicted.
	byName map[wire.ChunkID]*download
}

// object is one version of an origin's object, while it has downloads.
type object struct {
	name      string
	key       store.Key
	size      uint64
	validator []byte // a descriptor's
	ctx       context.Context
	cancel    context.CancelFunc
	version   atomic.Uint64 // the descriptor's public version, or 0 if it is not known
	awaited   atomic.Bool   // a reader is waiting for a queued download
	chunkTime atomic.Int64  // how long the last chunk took to arrive; 0 before the first

	// downloads.mu guards the rest.
	chunks     map[int]*download
	queue      []*download         // those that wait for one of the origin's slots, by index
	workers    int                 // the goroutines that wait for a slot
	sequential *sequentialDownload // set while the object is arriving in one piece
}

// sequentialDownload is the state of one reply that delivers all of an object's chunks in order.
type sequentialDownload struct {
	next int           // the first chunk that has not begun
	done chan struct{} // closed by end, once no more chunks are to be waited for
	end  func()
}

func newSequentialDownload() *sequentialDownload {
	done := make(chan struct{})
	return &sequentialDownload{done: done, end: sync.OnceFunc(func() { close(done) })}
}

// download is one chunk of an object.
type download struct {
	*store.Download
	object *object
	name   wire.ChunkID // stands for its ID, which is not known until the end
	index  int
	size   int
	from   int // the offset that is fetched first

	// downloads.mu guards these.
	followers      int
	begun, awaited bool

	known  wire.ChunkID // the ID that it must turn out to have, or zero; fixed once queued or begun
	done   chan struct{}
	result peer.Progress
	err    error
}

func objectName(f *peer.Fill) string {
	return string((&peer.Fill{Key: f.Key, Size: f.Size, Validator: f.Validator}).Append(nil))
}

func downloadName(object string, index int) wire.ChunkID {
	return wire.HashBLAKE3.Sum(binary.BigEndian.AppendUint32([]byte(object), uint32(index)))
}

// fillOf names the object that d describes.
func fillOf(k store.Key, d *wire.Descriptor) *peer.Fill {
	return &peer.Fill{Key: k.Bytes(), Size: d.Size, Validator: d.Validator}
}

// firstFetched returns where a chunk's download begins for a reader at the given offset in it.
func firstFetched(offset int) int {
	if offset < minSkip {
		return 0
	}
	return offset / wire.BlockSize * wire.BlockSize
}

// objectFor returns f's object, which it makes if need be. downloads.mu is held.
func (c *Coordinator) objectFor(f *peer.Fill) *object {
	name := objectName(f)
	o := c.downloads.objects[name]
	if o == nil {
		o = &object{name: name, key: c.Store.Key(bytes.Clone(f.Key)), size: f.Size, validator: bytes.Clone(f.Validator), chunks: map[int]*download{}}
		o.ctx, o.cancel = context.WithCancel(c.ctx)
		c.downloads.objects[name] = o
	}
	return o
}

func (o *object) fill(index int, id wire.ChunkID) *peer.Fill {
	return &peer.Fill{Key: o.key.Bytes(), Size: o.size, Validator: o.validator, Index: uint32(index), ID: id}
}

func (o *object) priority() origin.Priority {
	if o.awaited.Load() {
		return origin.Awaited
	}
	return origin.Ahead
}

// setQueue replaces the queue and updates o.awaited. The caller holds downloads.mu.
func (o *object) setQueue(queue []*download) {
	o.queue = queue
	o.awaited.Store(slices.ContainsFunc(queue, func(d *download) bool { return d.awaited }))
}

// add makes a download of a chunk that has none. ds.mu is held.
func (ds *downloads) add(o *object, index int) *download {
	d := &download{object: o, index: index, size: o.fill(index, wire.ChunkID{}).ChunkSize(), done: make(chan struct{})}
	d.Download = o.key.Pool().NewDownload(d.size)
	d.name = downloadName(o.name, index)
	o.chunks[index], ds.byName[d.name] = d, d
	return d
}

// join makes the caller a follower of f's chunk, until it calls leave. It returns nil if f is
// passive and the chunk is not being downloaded. If the download is new, the caller must queue or
// end it.
func (c *Coordinator) join(f *peer.Follow) (d *download, isNew bool) {
	ds, index := &c.downloads, int(f.Index)
	ds.mu.Lock()
	defer ds.mu.Unlock()
	name := objectName(&f.Fill)
	o := ds.objects[name]
	var earlier *download
	if f.Resumed && f.ID == (wire.ChunkID{}) {
		earlier = ds.byName[downloadName(name, index)]
	}
	switch {
	case earlier != nil:
		d = earlier
	case o != nil && o.chunks[index] != nil:
		d = o.chunks[index]
	case o != nil && o.sequential != nil && index >= o.sequential.next:
		d = ds.add(o, index)
	case f.Passive:
		return nil, false
	default:
		o = c.objectFor(&f.Fill)
		d, isNew = ds.add(o, index), true
		d.from, d.known = firstFetched(f.First*wire.BlockSize), f.ID
	}
	d.followers++
	if !f.Ahead && !d.awaited {
		d.awaited = true
		d.object.setQueue(d.object.queue)
	}
	return d, isNew
}

// leave undoes join. A queued download that has no follower left ends after followerGrace.
func (ds *downloads) leave(d *download) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d.followers--
	if d.followers > 0 || d.begun {
		return
	}
	time.AfterFunc(followerGrace, func() {
		ds.mu.Lock()
		defer ds.mu.Unlock()
		if d.followers == 0 && !d.begun {
			ds.endLocked(d, peer.Progress{State: peer.Pending}, nil)
		}
	})
}

// find returns the download that a Progress has named, or nil.
func (ds *downloads) find(name wire.ChunkID) *download {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	return ds.byName[name]
}

// enqueue has d wait for a slot, and reports whether that takes one more worker.
func (ds *downloads) enqueue(d *download) bool {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	o := d.object
	if o.chunks[d.index] != d {
		return false
	}
	i, _ := slices.BinarySearchFunc(o.queue, d.index, func(other *download, index int) int { return cmp.Compare(other.index, index) })
	o.setQueue(slices.Insert(o.queue, i, d))
	if o.workers >= len(o.queue) {
		return false
	}
	o.workers++
	return true
}

// dequeue begins the downloads for one request to the origin. It takes the most urgent chunk, and
// also the chunks right after it if more are due than there are connections. So requests are long
// while there is much to do and short at the end, which keeps every connection busy.
func (ds *downloads) dequeue(o *object, connections int) []*download {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	o.workers--
	if len(o.queue) == 0 {
		return nil
	}
	first := max(slices.IndexFunc(o.queue, func(d *download) bool { return d.awaited }), 0)
	due := min(len(o.chunks), wire.Chunks(o.size)-o.queue[first].index)
	inTime := int(maxSpanTime / cmp.Or(time.Duration(o.chunkTime.Load()), maxSpanTime))
	end, limit := first+1, min(first+min(1+(due-1)/connections, maxSpan, inTime), len(o.queue))
	for o.queue[first].from == 0 && end < limit && o.queue[end].from == 0 && o.queue[end].index == o.queue[end-1].index+1 {
		end++
	}
	span := slices.Clone(o.queue[first:end])
	o.setQueue(slices.Delete(o.queue, first, end))
	for _, d := range span {
		d.begun = true
	}
	return span
}

// begin is dequeue for a download that has a worker of its own.
func (ds *downloads) begin(d *download) []*download {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if d.object.chunks[d.index] != d {
		return nil
	}
	d.begun = true
	return []*download{d}
}

// end gives d's followers its outcome, unless they have one.
func (ds *downloads) end(d *download, result peer.Progress, err error) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	ds.endLocked(d, result, err)
}

func (ds *downloads) endLocked(d *download, result peer.Progress, err error) {
	o := d.object
	if o.chunks[d.index] != d {
		return
	}
	delete(o.chunks, d.index)
	if d.begun && err == nil {
		time.AfterFunc(followWait, func() { ds.forget(d) })
	} else {
		delete(ds.byName, d.name)
	}
	if !d.begun {
		o.setQueue(slices.DeleteFunc(o.queue, func(other *download) bool { return other == d }))
	}
	d.result, d.err = result, err
	close(d.done)
	ds.dropIfIdle(o)
}

func (ds *downloads) forget(d *download) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if ds.byName[d.name] == d {
		delete(ds.byName, d.name)
	}
}

func (ds *downloads) dropIfIdle(o *object) {
	if len(o.chunks) == 0 && o.sequential == nil {
		delete(ds.objects, o.name)
		o.cancel()
	}
}

// await returns once some of the given blocks can be read, the chunk is stored or has failed, or
// the timeout has passed. With a count of 0 it waits for the whole chunk.
func (d *download) await(ctx context.Context, first, count int, timeout time.Duration) (peer.Progress, error) {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for {
		var more <-chan struct{}
		if count > 0 {
			var sums []byte
			sums, more = d.Arrived(first, count)
			if len(sums) > 0 {
				return peer.Progress{State: peer.Arrived, ID: d.name, Tier: wire.TierOrigin, Sums: sums}, nil
			}
		}
		select {
		case <-more:
		case <-d.done:
			return d.result, d.err
		case <-timer.C:
			return peer.Progress{State: peer.Pending}, nil
		case <-ctx.Done():
			return peer.Progress{}, errWaitEnded(ctx)
		}
	}
}
