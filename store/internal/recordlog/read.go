package recordlog

import (
	"bytes"
	"errors"
	"io"
	"math"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// Record is a verified record, which points into the buffer it was read into.
type Record struct {
	Loc             Loc
	Hash, Version   uint64
	ExpiryMs        int64 // rounded up to a second
	Key, Descriptor []byte
}

func newRecord(loc Loc, sum summary, b body) Record {
	return Record{loc, sum.hash, b.version, int64(sum.expiry) * 1000, b.key, b.descriptor}
}

// Read reads the record at loc into buf, which has room for loc.Len() bytes. It
// returns accounting.ErrGone if the record is no longer there, or is corrupt.
func (l *Log) Read(loc Loc, buf []byte) (Record, error) {
	buf = buf[:loc.size]
	l.mu.Lock()
	e, _ := l.entryAt(loc.hash, loc.pos)
	if e == nil || !e.live() {
		l.mu.Unlock()
		return Record{}, accounting.ErrGone
	}
	var n int
	// A record that is not written yet has no region, and is copied from its batch.
	r, salt := l.regionAt(loc.pos), l.salt
	if at := int(loc.pos - l.written); at >= len(l.writing.data) {
		n = copy(buf, l.filling.data[at-len(l.writing.data):])
	} else if at >= 0 {
		n = copy(buf, l.writing.data[at:])
	}
	l.mu.Unlock()

	var err error
	if r != nil {
		err = l.withFile(r, func(f vfs.File) (err error) {
			n, err = f.ReadAt(buf, r.offset(loc.pos))
			if errors.Is(err, io.EOF) {
				return nil // loc.size may be more than the record's
			}
			return err
		})
		l.Account.BytesRead.Add(uint64(n))
	}
	if vfs.IsMissing(err) {
		err = nil
	} else if err != nil && !vfs.IsUnreadable(err) {
		return Record{}, err
	}
	var b body
	sum, ok := salt.parseHeader(buf[:n], loc.pos)
	ok = ok && sum.hash == loc.hash && sum.size <= n
	if ok {
		b, ok = parseBody(buf[:sum.size])
	}
	if ok {
		return newRecord(loc, sum, b), err
	}
	l.drop(loc, b.key, accounting.Corrupt)
	if err != nil {
		return Record{}, err
	}
	return Record{}, accounting.ErrGone
}

// drop removes the record at loc, if it is still live. An expired or corrupt record needs a
// tombstone too: the clock may go back, and a later read may succeed.
func (l *Log) drop(loc Loc, key []byte, why accounting.Reason) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e, i := l.entryAt(loc.hash, loc.pos); e != nil && e.live() {
		l.addTombstone(i)
		l.report(loc.hash, key, why)
	}
}

// report tells the account of a dropped record. It leaves out a damaged key.
func (l *Log) report(hash uint64, key []byte, why accounting.Reason) {
	if why == accounting.Corrupt && wire.KeyPoint(key) != hash {
		key = nil
	}
	l.Account.Dropped(accounting.Drop{Key: key, Why: why})
}

// Cursor is the progress of a walk over the live records. The walk first reads
// the files in order, and then looks in the index for what lies beyond them,
// which includes every record that was rewritten meanwhile.
type Cursor struct {
	pos, end int64
	entry    int
	pending  []uint64
}

// Walk starts a walk.
func (l *Log) Walk() *Cursor {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &Cursor{pos: l.floor, end: l.written, entry: math.MaxInt}
}

// Done reports whether the walk is over.
func (c *Cursor) Done() bool { return c.pos >= c.end && c.entry == 0 && len(c.pending) == 0 }

// Next does a bounded amount of reading and returns the records that it found,
// if any. They are the caller's to keep.
func (l *Log) Next(c *Cursor) (records []Record, err error) {
	if c.pos < c.end {
		return l.nextInFile(c)
	}
	if len(c.pending) == 0 {
		l.mu.Lock()
		c.entry = l.sweep(c.entry, func(e *entry, _ int) {
			if e.live() && e.pos(l.tail) >= c.end {
				c.pending = append(c.pending, e.hash)
			}
		})
		l.mu.Unlock()
	}
	for size := 0; len(c.pending) > 0 && size < windowSize; size += headerSize {
		if loc, ok := l.Locate(c.pending[0]); ok {
			r, err := l.Read(loc, make([]byte, loc.size))
			if errors.Is(err, accounting.ErrGone) {
				continue // it moved
			} else if err != nil {
				return nil, err
			}
			records, size = append(records, r), size+max(loc.size, 1<<10)
		}
		c.pending = c.pending[1:]
	}
	return records, nil
}

// nextInFile is a step of the first part of a walk, which reads the files in order.
func (l *Log) nextInFile(c *Cursor) (records []Record, err error) {
	l.mu.Lock()
	c.pos = max(c.pos, l.floor)
	r, salt, end := l.regionAt(c.pos), l.salt, c.end
	if r != nil {
		end = min(end, r.end)
	}
	l.mu.Unlock()
	from := c.pos
	if r != nil {
		err = l.scan(salt, r.start, from, end, func(s *scanner) error {
			for c.pos-from < windowSize*3/4 { // so that it is mostly one read
				pos, sum, ok := s.next()
				if !ok || pos != c.pos {
					break
				}
				if loc, ok := l.Locate(sum.hash); ok && loc.pos == pos {
					b, intact := parseBody(bytes.Clone(s.bytes(pos, sum.size)))
					if !intact {
						break
					}
					records = append(records, newRecord(loc, sum, b))
				}
				c.pos = s.pos
			}
			return nil
		})
	}
	if err != nil && !vfs.IsMissing(err) {
		c.pos = from
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// No progress means damage or a deleted file. Read may still serve the records from an
	// open file, so the walk finds the rest through the index.
	if c.pos == from && l.floor <= from {
		c.end = min(c.end, from)
	}
	return records, nil
}
