package recordlog

import (
	"encoding/binary"
	"errors"

	"github.com/elcache/elcache/store/internal/vfs"
)

// A footer repeats the summaries of a region's records, so that recovery reads
// 16 bytes of each and does not depend on their headers:
//
//	summaries | u64 position of the first | u64 end position | u32 sum
//
// The sum is a CRC-32C of all before it in the footer, started from the salt and
// the region's position. A footer is written only after the records are synced,
// and recovery does without one that is missing or damaged.
const trailerSize = 20

// footer locates a valid footer, which begins at the position end.
type footer struct {
	first, end int64
	count      int
}

// findFooter returns the region's footer, if it has a valid one. The scanner must reach to
// the end of the file.
func (s *scanner) findFooter() (f footer, ok bool) {
	trailerAt := s.end - trailerSize
	if trailerAt < s.start {
		return f, false
	}
	b := s.bytes(trailerAt, trailerSize)
	if b == nil {
		return f, false
	}
	f.first, f.end = int64(binary.BigEndian.Uint64(b)), int64(binary.BigEndian.Uint64(b[8:]))
	want := binary.BigEndian.Uint32(b[16:])
	if f.first < s.start || f.end < f.first || f.end > trailerAt || (trailerAt-f.end)%summarySize != 0 {
		return f, false
	}
	f.count = int((trailerAt - f.end) / summarySize)
	sum := s.salt.at(s.start)
	for at := f.end; at < s.end-4; at += int64(len(b)) {
		b = s.bytes(at, int(min(windowSize, s.end-4-at)))
		if b == nil {
			return f, false
		}
		sum = checksum(sum, b)
	}
	return f, sum == want
}

// walkFooter visits the records that f lists, and stops at the first invalid summary. It shows
// prefetch the hashes of each few records before it visits them.
func (s *scanner) walkFooter(f footer, prefetch func(hashes []uint64), visit func(pos int64, sum summary)) {
	var sums [maxPrefetch]summary
	var hashes [maxPrefetch]uint64
	visited, count := f.first, 0
	flush := func() {
		prefetch(hashes[:count])
		for _, sum := range sums[:count] {
			visit(visited, sum)
			visited += int64(sum.size)
		}
		count = 0
	}
	defer flush()
	pos := f.first
	for i := range int64(f.count) {
		b := s.bytes(f.end+i*summarySize, summarySize)
		if b == nil {
			return
		}
		sum, ok := parseSummary(b)
		if !ok || pos+int64(sum.size) > f.end {
			return
		}
		sums[count], hashes[count] = sum, sum.hash
		pos, count = pos+int64(sum.size), count+1
		if count == maxPrefetch {
			flush()
		}
	}
}

// AddFooter gives one sealed and synced region its footer, and reports whether
// there was one to do.
func (l *Log) AddFooter() (did bool, err error) {
	l.retireMu.Lock()
	defer l.retireMu.Unlock()
	l.mu.Lock()
	var r *region
	for _, candidate := range l.regions {
		if !candidate.footerDone && candidate != l.active && candidate.end <= l.synced {
			r = candidate
			break
		}
	}
	floor := l.floor
	l.mu.Unlock()
	if r == nil {
		return false, nil
	}
	err = l.scan(l.salt, r.start, max(floor, r.start), r.end, func(s *scanner) error {
		return l.withFile(r, func(f vfs.File) error { return l.writeFooter(s, f, r) })
	})
	if vfs.IsMissing(err) {
		err = nil // a read of one of its records will report the missing file
	}
	l.mu.Lock()
	r.footerDone = err == nil || vfs.IsUnreadable(err)
	l.mu.Unlock()
	return true, err
}

// writeFooter appends r's footer to its file. If a record is damaged it stops before the
// trailer, so that recovery ignores what was written.
func (l *Log) writeFooter(s *scanner, f vfs.File, r *region) error {
	first, at, sum := s.pos, r.offset(r.end), l.salt.at(r.start)
	var buf []byte
	write := func() error {
		n, err := f.WriteAt(buf, at)
		l.Account.BytesWritten.Add(uint64(n))
		at, sum, buf = at+int64(n), checksum(sum, buf), buf[:0]
		return err
	}
	for want := first; want < r.end; want = s.pos {
		pos, record, ok := s.next()
		if !ok || pos != want {
			return nil
		}
		buf = record.append(buf)
		if len(buf) >= windowSize {
			if err := write(); err != nil {
				return err
			}
		}
	}
	buf = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(buf, uint64(first)), uint64(r.end))
	buf = binary.BigEndian.AppendUint32(buf, checksum(sum, buf))
	return errors.Join(write(), f.Truncate(at))
}
