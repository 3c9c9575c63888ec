package recordlog

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

// Open recovers the log, or starts a new one, and describes the damage that it found.
// Records that the index budget has no room for are evicted, oldest first.
//
// Unless reached is nil, Open calls it with each region's modification time before it adds
// that region's records to the order. The caller can then add the chunks of the same age,
// so that records and chunks are interleaved as they were used.
func Open(c Config, reached func(stamp int64)) (l *Log, damage []string, err error) {
	p := replay{Log: newLog(c), reached: reached}
	err = p.run()
	switch {
	case err == nil && p.headCopies > 0:
		err = p.repair()
	case err == nil:
		err = p.Reset()
	case vfs.IsUnreadable(err):
		p.damaged("%v: the log is discarded", err)
		err = p.Reset()
	}
	if err != nil {
		p.CloseIndex()
		return nil, nil, errors.Join(err, p.CloseFiles())
	}
	return p.Log, p.damage, nil
}

// replay rebuilds the index from the files, and changes none of them.
//
// A defect before the head's synced position is damage. It may hide a
// tombstone, so the floor rises past it. A defect after that position is a
// write that a crash tore, and the log ends there.
type replay struct {
	*Log
	reached    func(stamp int64) // may be nil
	headCopies int
	torn       bool            // the replay has passed a torn write
	sizes      map[int64]int64 // of the regions' files, by their start
	damage     []string
}

func (p *replay) damaged(format string, args ...any) {
	p.Account.Corruptions.Add(1)
	if len(p.damage) < 100 {
		p.damage = append(p.damage, fmt.Sprintf(format, args...))
	}
}

func (p *replay) run() error {
	files, err := List(p.FS, p.Dir)
	if err != nil {
		return err
	}
	files = slices.DeleteFunc(files, func(f File) bool { return f.Tag != p.Tag || f.Head })
	data, err := vfs.ReadFile(p.FS, p.headPath(), headSize)
	if err != nil && !vfs.IsMissing(err) {
		return err
	}
	p.head, p.headCopies = parseHead(data)
	if p.headCopies == 0 {
		if len(files) > 0 {
			p.damaged("%s is missing or damaged: its log is discarded", p.headPath())
		}
		return nil
	}
	p.salt, p.floor, p.tail, p.maxVersion = p.head.salt, p.head.floor, p.head.floor, p.head.maxVersion
	p.sizes = make(map[int64]int64, len(files))
	for i, f := range files {
		limit := int64(maxPosition)
		if i+1 < len(files) {
			limit = files[i+1].start
		}
		if err := p.region(f, limit); err != nil {
			return err
		}
	}
	if p.tail < p.head.synced {
		p.handleGap(p.head.synced)
	}
	p.written, p.tombstonesEnd, p.synced = p.tail, p.tail, max(p.head.synced, p.floor)
	return nil
}

// region replays a file whose records end by the position limit.
func (p *replay) region(file File, limit int64) error {
	info, err := p.FS.Stat(file.Name)
	if err != nil {
		return err
	}
	r := &region{start: file.start, end: file.start}
	p.regions, p.sizes[r.start] = append(p.regions, r), info.Size
	p.Account.Observe(info.ModTime)
	if p.reached != nil {
		p.reached(info.ModTime)
	}
	if limit <= p.floor {
		return nil
	}
	return p.scan(p.salt, r.start, max(r.start, p.tail), r.start+info.Size-regionHeader, func(s *scanner) error {
		var count int64
		// A footer has no versions. It can replace a scan only for synced records, whose
		// highest version is in the head.
		if f, ok := s.findFooter(); ok && f.end <= min(limit, p.head.synced) {
			var found [maxPrefetch]int
			prefetch := func(hashes []uint64) { p.index.prefetch(hashes, found[:0]) }
			s.walkFooter(f, prefetch, func(pos int64, sum summary) { p.record(r, pos, sum, nil) })
			r.footerDone, count = r.end == f.end, int64(f.count)
		} else {
			s.end = min(s.end, limit)
			for pos, sum, ok := s.next(); ok; pos, sum, ok = s.next() {
				p.record(r, pos, sum, s)
				count++
			}
		}
		r.cost = regionOverhead + r.end - r.start + count*summarySize
		return nil
	})
}

// record applies one record to the index. s is nil if the record comes from a footer. The
// body of a synced record is not checked here, but when Read is asked for it.
func (p *replay) record(r *region, pos int64, sum summary, s *scanner) {
	if pos < p.tail {
		return
	}
	if pos > p.tail {
		p.handleGap(pos)
	}
	if s != nil && pos >= p.head.synced && !sum.tombstone() && !p.torn {
		if b, ok := parseBody(s.bytes(pos, sum.size)); ok {
			p.maxVersion = max(p.maxVersion, b.version)
		} else {
			p.torn = true
		}
	}
	e, i := p.index.find(sum.hash)
	if p.torn {
		// After a torn write only tombstones count, since they may have been acknowledged.
		// The file is cut at the tear, so they must be written again.
		if e != nil && sum.tombstone() {
			p.setDead(i, tombstoneDeferred)
		}
		return
	}
	p.tail = pos + int64(sum.size)
	r.end = p.tail
	switch {
	case !sum.tombstone():
		if e == nil {
			p.reserveEntry(pos)
			i = p.index.add(sum.hash)
		}
		p.setLive(i, pos, sum)
	case e != nil:
		p.remove(i)
	}
}

// handleGap deals with records that are missing between the tail and next.
func (p *replay) handleGap(next int64) {
	if p.tail >= p.head.synced {
		p.torn = true
		return
	}
	p.damaged("log %016x is damaged from position %#x to %#x: the %d older records are discarded", p.Tag, p.tail, next, p.records)
	p.clearIndex()
	p.floor, p.tail = next, next
}

// reserveEntry reserves index memory for the record at pos. While there is none, it evicts
// the oldest 16th of the log.
func (p *replay) reserveEntry(pos int64) {
	for !p.Account.Index.Fits(EntryCost) && p.index.len() > 0 {
		// The floor must be where a record begins.
		cut, floor := p.floor+(pos-p.floor)/16+1, pos
		for i := range p.index.len() {
			if at := p.index.at(i).pos(p.tail); at >= cut {
				floor = min(floor, at)
			}
		}
		for cursor := math.MaxInt; cursor > 0; {
			cursor = p.dropBelow(floor, cursor, accounting.Evicted)
		}
		p.floor = floor
	}
	p.Account.Index.Add(EntryCost)
}

// repair makes the files agree with what run concluded.
func (p *replay) repair() (err error) {
	p.headFile, err = p.FS.Open(p.headPath(), vfs.Write)
	if err != nil {
		return err
	}
	found := p.regions
	p.regions = slices.DeleteFunc(slices.Clone(found), p.isObsolete)
	h := p.head
	h.floor, h.synced = p.floor, p.synced
	// A process that was killed may have left the head, or a floor in it, unsynced.
	if err := p.writeHead(h, true); err != nil {
		return err
	}
	for _, r := range found {
		switch name := p.regionPath(r.start); {
		case p.isObsolete(r):
			err = vfs.Discard(p.FS, name)
		case !r.footerDone && p.sizes[r.start] > r.offset(r.end):
			err = vfs.With(p.FS, name, vfs.Write, func(f vfs.File) error {
				return errors.Join(f.Truncate(r.offset(r.end)), f.Sync())
			})
		}
		if err != nil {
			return err
		}
	}
	for _, r := range p.regions {
		p.cost += r.cost
	}
	p.Account.Disk.Add(p.cost)
	// The positions of the removed regions are about to be used again.
	return p.FS.SyncDir(p.Dir)
}

// isObsolete reports whether r has no record at or above the floor.
func (p *replay) isObsolete(r *region) bool { return r.end <= max(r.start, p.floor) }

// Reset durably empties the log, which also makes a broken one usable again. The caller
// must prevent calls of Append meanwhile.
func (l *Log) Reset() error {
	l.retireMu.Lock()
	defer l.retireMu.Unlock()
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.writeMu.Lock()
	defer l.writeMu.Unlock()

	l.mu.Lock()
	l.broken = errors.New("the log is being emptied")
	l.mu.Unlock()
	if err := Erase(l.FS, l.Dir, func(tag uint64) bool { return tag == l.Tag }); err != nil {
		return err
	}
	l.mu.Lock()
	for _, r := range l.regions {
		r.removed = true
	}
	l.clearIndex()
	l.Account.Disk.Add(-l.cost)
	l.regions, l.cost, l.writing, l.filling = nil, 0, batch{}, batch{}
	// Positions go on rising, so that no Loc from before finds a new record.
	l.floor, l.synced, l.written, l.salt = l.tail, l.tail, l.tail, salt(rand.Uint64())
	l.covered.Store(uint64(l.issued))
	h := head{salt: l.salt, floor: l.tail, synced: l.tail, maxVersion: l.maxVersion}
	l.mu.Unlock()

	if err := l.CloseFiles(); err != nil {
		return err
	}
	f, err := l.FS.Open(l.headPath(), vfs.Create)
	if err != nil {
		return err
	}
	l.headFile = f
	if err := errors.Join(l.writeHead(h, true), l.FS.SyncDir(l.Dir)); err != nil {
		return err
	}
	l.mu.Lock()
	l.broken, l.syncFailed = nil, false
	l.mu.Unlock()
	return nil
}
