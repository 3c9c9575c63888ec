package recordlog

import (
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

var errClosed = errors.New("the log is closed")

// Flush hands every record and tombstone so far to the system. Callers that
// arrive during a write share the next one. It returns accounting.ErrNoRoom if
// tombstones are left that the disk budget has no room for. After any other
// failure the buffer is kept, and the next call tries again.
func (l *Log) Flush() error {
	l.mu.Lock()
	ticket, tail := l.issued, l.tail
	awaitDeferred := l.deferred > 0
	l.mu.Unlock()
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	for {
		l.mu.Lock()
		err := l.unusable()
		awaitDeferred = awaitDeferred && l.deferred > 0
		done := !awaitDeferred && l.written >= tail && l.Covered(ticket)
		stuck := !done && !l.bufferDeferred() && l.written == l.tail
		if awaitDeferred {
			tail = l.tail
		}
		l.mu.Unlock()
		switch {
		case done || err != nil:
			return err
		case stuck:
			return accounting.ErrNoRoom
		}
		if err := l.writeBatch(); err != nil {
			return err
		}
	}
}

func (l *Log) unusable() error {
	if l.index.closed {
		return errClosed
	}
	return l.broken
}

// writeOut writes the buffers, and then seals the active region if seal is set. Unlike
// Flush it leaves deferred tombstones alone, so it needs no more of the disk budget.
func (l *Log) writeOut(seal bool) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	for range 2 { // a batch that failed before, and the one that is filling
		if err := l.writeBatch(); err != nil {
			return err
		}
	}
	if seal {
		l.mu.Lock()
		l.active = nil
		l.mu.Unlock()
	}
	return nil
}

// Seal ends the active region, so that it can get its footer.
func (l *Log) Seal() error { return l.writeOut(true) }

// writeBatch writes the batch that failed last time, or else the one that is filling. The
// caller holds writeMu.
func (l *Log) writeBatch() error {
	l.mu.Lock()
	if err := l.unusable(); err != nil {
		l.mu.Unlock()
		return err
	}
	b := &l.writing
	if len(b.data) == 0 {
		l.writing, l.filling = l.filling, batch{data: b.data}
		// While a tombstone is deferred, no batch can cover a new ticket: it is not known
		// which ticket that tombstone belongs to.
		if l.deferred == 0 {
			b.ticket = l.issued
		}
	}
	if r := l.active; b.region == nil && r != nil && (r.cost+b.cost <= l.RegionSize || r.end == r.start) {
		b.region = r
	}
	data, pos := b.data, l.written
	l.mu.Unlock()
	if len(data) > 0 {
		if err := l.writeAt(b, data, pos); err != nil {
			return err
		}
	}
	l.finishBatch(b)
	return nil
}

func (l *Log) writeAt(b *batch, data []byte, pos int64) (err error) {
	if b.region == nil {
		b.region, err = l.startRegion(pos)
		if vfs.IsBusy(err) {
			// An overlong region is better than a tombstone that cannot be written.
			l.mu.Lock()
			b.region = l.active
			l.mu.Unlock()
		}
		if b.region == nil {
			return err
		}
	}
	return l.withFile(b.region, func(f vfs.File) error {
		n, err := f.WriteAt(data, b.region.offset(pos))
		l.Account.BytesWritten.Add(uint64(n))
		return err
	})
}

func (l *Log) startRegion(pos int64) (*region, error) {
	f, err := l.FS.Open(l.regionPath(pos), vfs.Create|vfs.Random)
	if err != nil {
		return nil, err
	}
	if _, err := f.WriteAt(encodeRegionHeader(pos), 0); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	r := &region{start: pos, end: pos, cost: regionOverhead, file: f}
	l.Account.Disk.Add(regionOverhead)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cost += regionOverhead
	l.regions, l.open, l.active = append(l.regions, r), append(l.open, r), r
	return r, nil
}

// finishBatch accounts for a written batch. It removes the entries whose tombstones were in
// it, since a restart can no longer bring their records back.
func (l *Log) finishBatch(b *batch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if b.tombstones > 0 {
		l.tombstonesEnd = l.written + int64(len(b.data))
	}
	for at := 0; b.tombstones > 0; {
		at = l.removeTombstoned(b, at)
	}
	if len(b.data) > 0 {
		l.written += int64(len(b.data))
		b.region.end = l.written
		b.region.cost += b.cost
	}
	l.covered.Store(max(l.covered.Load(), uint64(b.ticket)))
	if cap(b.data) > 2*maxBuffer {
		b.data = nil // it grew for one huge record
	}
	*b = batch{data: b.data[:0]}
}

// removeTombstoned removes the entries of b's next few tombstones, from the offset at on, and
// returns the offset after them.
func (l *Log) removeTombstoned(b *batch, at int) int {
	var hashes [maxPrefetch]uint64
	var positions [maxPrefetch]int64
	count := 0
	for count < maxPrefetch && b.tombstones > 0 {
		sum, _ := parseSummary(b.data[at+headerSize-summarySize:])
		if sum.tombstone() {
			hashes[count], positions[count] = sum.hash, l.written+int64(at)
			count++
			b.tombstones--
		}
		at += sum.size
	}
	l.index.prefetchRemovals(hashes[:count])
	for n, hash := range hashes[:count] {
		if e, i := l.entryAt(hash, positions[n]); e != nil {
			l.remove(i)
		}
	}
	return at
}
