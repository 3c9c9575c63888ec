// Package recordlog keeps the descriptors of one space in an append-only log of
// region files, with an index in memory.
//
// The last record of a key's hash wins, and a tombstone says that there is none.
// Records leave from the old end only, by the rise of a durable floor, so that
// their going uncovers nothing.
//
// Locate, Use, Append, Invalidate and the getters never wait for I/O. Other
// calls take as long as the disk does. All are safe for concurrent use.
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
	maxBuffer = 256 << 10
	// tombstoneRoom is what tombstones may add to a full buffer.
	tombstoneRoom = 64 << 10
)

// Config says where a log is and what it may use.
type Config struct {
	FS         vfs.FS
	Dir        string
	Tag        uint64 // tells the logs in Dir apart
	Arena      *arena.Arena
	Account    *accounting.Account
	Order      *order.Order // which has no records yet
	RegionSize int64
}

// CopyRoom is the part of the disk budget that only Retire may use: enough to
// copy a whole region before its file goes.
func (c *Config) CopyRoom() int64 { return c.RegionSize + wire.BlockSize + 4*regionOverhead }

// Spare is the part of the disk budget that new data must leave free, for
// copies and for tombstones.
func (c *Config) Spare() int64 { return c.CopyRoom() + c.RegionSize/4 }

// Ticket numbers an invalidation.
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
	ticket     Ticket  // the highest that writing it covers
	region     *region // once chosen; a retry goes to the same place
}

// Log is an open log. Its locks are taken in the order of their fields.
type Log struct {
	Config
	covered atomic.Uint64 // every Ticket up to it has reached the system

	retireMu  sync.Mutex
	abandoned bool // a Retire has failed, and may have left entries leaving

	syncMu   sync.Mutex
	head     head
	headFile vfs.File
	// doubtful says that a sync has failed, so the system may take pages after the
	// synced position for clean although the disk lacks them.
	doubtful bool
	named    int64 // regions that start before it have durable names

	writeMu sync.Mutex

	// mu guards the rest, and is never held across I/O. It is the Order's.
	mu      *sync.Mutex
	salt    salt // changes only with every lock held
	index   index
	regions []*region
	active  *region // the last region, unless it is sealed
	open    []*region

	// floor <= synced <= written <= tail. flying holds the records from written
	// on, and filling those after them.
	floor, synced, written, tail int64
	flying, filling              batch

	issued, durable Ticket
	buriedTo        int64 // no written tombstone lies beyond it
	owed            int   // entries in that state
	owedCursor      int
	dueCursor       int
	records         int   // live ones
	liveCost        int64 // of the live records
	cost            int64 // all that the log has taken from the disk budget
	copied          int64 // the cost of all the records that Retire has kept
	appended        int64 // and of those that Append has taken
	maxVersion      uint64
	idleAt          int64 // tail at the last Rest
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
	Records          int
	IndexBlocks      int
	Live             int64 // the cost of the live records
	Garbage          int64 // what compaction would free
	Cost             int64
	Spent            order.Totals // of the live records that the policy has given up
	Appended, Copied int64        // costs since the start
	Floor, Tail      int64        // the positions at which it begins and ends
	MaxVersion       uint64
	BufferFull       bool
	Unwritten        bool
	Unsynced         bool
	Burying          bool // some tombstone has not reached the system
	Exposed          bool // a power cut could undo an invalidation that is Covered
	Broken           error
}

// Stats returns the present figures.
func (l *Log) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := Stats{
		Records: l.records, IndexBlocks: l.index.entries.Blocks() + l.index.buckets.Blocks(),
		Live: l.liveCost, Cost: l.cost, MaxVersion: l.maxVersion, Broken: l.broken, Floor: l.floor, Tail: l.tail,
		Garbage:    l.cost - l.liveCost - (l.liveCost/l.RegionSize*2+2)*regionOverhead,
		BufferFull: len(l.filling.data) >= l.bufferSize(),
		Unwritten:  l.written < l.tail || l.owed > 0,
		Unsynced:   l.synced < l.tail || l.owed > 0,
		Burying:    l.owed+l.flying.tombstones+l.filling.tombstones > 0,
		Exposed:    l.synced < l.written && l.Covered(l.durable+1),
	}
	kept := l.index.ranks.Kept()
	s.Spent = order.Totals{Count: l.records - kept.Count, Weight: l.liveCost - kept.Weight}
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

// Prefetch prepares for calls about up to maxPrefetch hashes.
func (l *Log) Prefetch(hashes []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.prefetch(hashes)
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
	if l.index.closed || len(l.filling.data) >= l.bufferSize() || !l.Account.Disk.Take(recordCost(sum.size), l.Spare()) {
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
	l.point(i, l.push(at), sum)
	l.appended += recordCost(sum.size)
	l.maxVersion = max(l.maxVersion, version)
	return true
}

// Invalidate kills the record of hash. A ticket of 0 says that no record of hash
// can come back after the process dies. Any other must be Covered first.
func (l *Log) Invalidate(hash uint64) (existed bool, t Ticket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e, i := l.index.find(hash)
	if e == nil && !l.index.closed {
		return false, 0
	}
	if e != nil {
		existed = e.live()
		l.kill(i)
	}
	l.issued++
	return existed, l.issued
}

// Covered reports whether the tombstones up to t have reached the system.
func (l *Log) Covered(t Ticket) bool { return uint64(t) <= l.covered.Load() }

// Rest frees the buffers if nothing was appended since the last call.
func (l *Log) Rest() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.idleAt == l.tail && l.written == l.tail {
		l.flying.data, l.filling.data = nil, nil
	}
	l.idleAt = l.tail
}

// Present returns an error if the log's head file is not there.
func (l *Log) Present() error {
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

// CloseFiles ends the use of a log on which no call is running. It writes nothing.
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
