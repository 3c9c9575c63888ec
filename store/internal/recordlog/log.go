package recordlog

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/elcache/elcache/store/internal/arena"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

const (
	// maxBuffer is the size at which the write buffer of a large log is full.
	maxBuffer = 256 << 10
	// tombstoneRoom is what tombstones may add to a full buffer.
	tombstoneRoom = 64 << 10
)

// Config says where a log is and what it may use.
type Config struct {
	FS          vfs.FS
	Dir         string
	Tag         uint64 // tells the logs in Dir apart
	Arena       *arena.Arena
	Account     *accounting.Account
	Order       *order.Order // must have no records yet
	RegionSize  int64        // the cost at which a region is sealed
	OpenRegions int          // how many regions' files stay open while nobody uses them
}

// CopyRoom is the part of the disk budget that only Retire may use: enough to
// copy a whole region before its file goes.
func (c *Config) CopyRoom() int64 { return c.RegionSize + wire.BlockSize + 4*regionOverhead }

// Headroom is the part of the disk budget that new data must leave free, for the copies
// that Retire makes and for tombstones.
func (c *Config) Headroom() int64 { return c.CopyRoom() + c.RegionSize/4 }

// Ticket numbers an invalidation. It is covered once its tombstone has reached the
// operating system, so that it survives the death of the process.
type Ticket uint64

// Loc is where a record is.
type Loc struct {
	hash uint64
	pos  int64
	size int
}

// Len returns the length of the buffer that Read needs.
func (l Loc) Len() int { return l.size }

// batch is a run of records on their way to the file.
type batch struct {
	data       []byte
	cost       int64
	tombstones int
	ticket     Ticket  // the highest ticket that is covered once the batch is written
	region     *region // set at the first try, so that a retry writes to the same place
}

// Log is an open log. Each lock guards the fields that follow it.
type Log struct {
	Config
	covered atomic.Uint64 // every Ticket up to it has reached the system

	retireMu     sync.Mutex
	retireFailed bool // some entries may be stuck in the state evicting

	syncMu   sync.Mutex
	head     head
	headFile vfs.File
	// syncFailed says that the last sync failed. The operating system may then treat pages
	// after the synced position as clean, although the disk lacks them.
	syncFailed    bool
	namesSyncedTo int64 // regions that start before it have durable directory entries

	writeMu sync.Mutex // lets one batch be written at a time

	// mu guards the rest, and is never held across I/O. It is the Order's lock, so that a
	// lookup and its effect on eviction take one lock and not two.
	mu      *sync.Mutex
	salt    salt // changes only with every lock held
	index   index
	regions []*region
	active  *region   // the last region, unless it is sealed
	open    []*region // the regions whose files are open, in the order of opening

	// floor <= synced <= written <= tail. The batch that is being written starts at
	// written, and the one that is filling follows it.
	floor, synced, written, tail int64
	writing, filling             batch

	issued, durable Ticket // the last ticket given out, and the last one synced
	tombstonesEnd   int64  // no written tombstone lies beyond it
	deferred        int    // entries in the state tombstoneDeferred
	deferredCursor  int    // where bufferDeferred goes on
	dueCursor       int    // where findDue goes on
	records         int    // live ones
	liveCost        int64  // of the live records
	cost            int64  // all that the log has taken from the disk budget
	copied          int64  // the cost of all the records that Retire has kept
	appended        int64  // the cost of all the records that Append has taken
	maxVersion      uint64
	idleAt          int64 // tail at the last FreeIdleBuffers
	broken          error // a failed sync, after which the files cannot be trusted
}

func newLog(c Config) *Log {
	l := &Log{Config: c}
	ranks := c.Order.Records(&l.index)
	l.mu, l.index = ranks.Mutex(), newIndex(c.Arena, ranks)
	return l
}

// Cost returns what a record of n bytes of key and descriptor takes from the
// disk budget.
func Cost(n int) int64 { return recordCost(keyOffset + n) }

func recordCost(size int) int64 { return int64(size + summarySize) }

func (l *Log) bufferSize() int { return int(min(l.RegionSize/4, maxBuffer)) }

// Stats is a snapshot of a log.
type Stats struct {
	Records             int
	IndexBlocks         int
	Live                int64 // the cost of the live records
	Garbage             int64 // what compaction would free
	Cost                int64
	Evictable           order.Totals // of the live records that the policy has given up
	Appended, Copied    int64        // costs since the start
	Floor, Tail         int64        // the positions at which the log begins and ends
	MaxVersion          uint64
	BufferFull          bool
	Unwritten           bool
	Unsynced            bool
	UnwrittenTombstones bool  // some tombstone has not reached the system
	UnsyncedAcks        bool  // a power cut could undo an invalidation that is Covered
	Broken              error // not nil if the log is unusable until Reset
}

// Stats returns the present figures.
func (l *Log) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := Stats{
		Records: l.records, IndexBlocks: l.index.entries.Blocks() + l.index.buckets.Blocks(),
		Live: l.liveCost, Cost: l.cost, MaxVersion: l.maxVersion, Broken: l.broken, Floor: l.floor, Tail: l.tail,
		Garbage:             l.cost - l.liveCost - (l.liveCost/l.RegionSize*2+2)*regionOverhead,
		BufferFull:          len(l.filling.data) >= l.bufferSize(),
		Unwritten:           l.written < l.tail || l.deferred > 0,
		Unsynced:            l.synced < l.tail || l.deferred > 0,
		UnwrittenTombstones: l.deferred+l.writing.tombstones+l.filling.tombstones > 0,
		UnsyncedAcks:        l.synced < l.written && l.Covered(l.durable+1),
	}
	kept := l.index.ranks.Kept()
	s.Evictable = order.Totals{Count: l.records - kept.Count, Weight: l.liveCost - kept.Weight}
	s.Appended, s.Copied = l.appended, l.copied
	return s
}

// Locate finds the live record of hash, which may have expired.
func (l *Log) Locate(hash uint64) (Loc, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e, _ := l.index.find(hash); e != nil && e.live() {
		return l.locOf(e), true
	}
	return Loc{}, false
}

// Use counts a use of the record of hash.
func (l *Log) Use(hash uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e, i := l.index.find(hash); e != nil && e.live() {
		l.index.ranks.Use(i)
	}
}

// Append buffers and indexes a record. It returns false if the buffer or a
// budget has no room, or if the record is over the limits of the format.
func (l *Log) Append(hash uint64, key []byte, version uint64, expiryMs int64, descriptor [][]byte) bool {
	sum := summary{hash: hash, size: keyOffset + len(key), expiry: expirySecond(expiryMs)}
	for _, piece := range descriptor {
		sum.size += len(piece)
	}
	if len(key) > wire.MaxKey || sum.size > maxRecord {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.index.closed || len(l.filling.data) >= l.bufferSize() || !l.Account.Disk.Take(recordCost(sum.size), l.Headroom()) {
		return false
	}
	e, i := l.index.find(hash)
	if e == nil {
		if !l.Account.Index.Take(EntryCost, 0) {
			l.Account.Disk.Add(-recordCost(sum.size))
			return false
		}
		i = l.index.add(hash)
	}
	at := len(l.filling.data)
	l.filling.data = appendBody(appendHeader(l.filling.data, sum), version, key, descriptor)
	sealBody(l.filling.data[at:])
	l.setLive(i, l.assignPosition(at), sum)
	l.appended += recordCost(sum.size)
	l.maxVersion = max(l.maxVersion, version)
	return true
}

// Invalidate takes the record of hash out of service at once, and reports whether there was
// one. A ticket of 0 says that no record of hash can come back after the process dies.
// Otherwise that holds only once the ticket is Covered, which takes a Flush.
func (l *Log) Invalidate(hash uint64) (existed bool, t Ticket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e, i := l.index.find(hash)
	if e == nil && !l.index.closed {
		return false, 0
	}
	if e != nil {
		existed = e.live()
		l.addTombstone(i)
	}
	l.issued++
	return existed, l.issued
}

// Covered reports whether the tombstones up to t have reached the system.
func (l *Log) Covered(t Ticket) bool { return uint64(t) <= l.covered.Load() }

// FreeIdleBuffers frees the buffers if nothing was appended since the last call.
func (l *Log) FreeIdleBuffers() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.idleAt == l.tail && l.written == l.tail {
		l.writing.data, l.filling.data = nil, nil
	}
	l.idleAt = l.tail
}

// StatHead returns an error if the log's head file is not there.
func (l *Log) StatHead() error {
	_, err := l.FS.Stat(l.headPath())
	return err
}

// CloseIndex releases the index. It does not wait for calls that are stuck in
// the disk: they find the log empty.
func (l *Log) CloseIndex() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clearIndex()
	l.index.close()
}

// CloseFiles closes the log's files, and writes nothing. No other call may be running.
func (l *Log) CloseFiles() error {
	l.mu.Lock()
	l.active = nil
	l.mu.Unlock()
	err := l.closeIdle(0)
	if l.headFile != nil {
		err = errors.Join(err, l.headFile.Close())
		l.headFile = nil
	}
	return err
}
