package recordlog

import (
	"errors"
	"io"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
)

const windowSize = 128 << 10

// scanner reads the records of one region in order, through a window.
type scanner struct {
	file   vfs.File
	totals *accounting.Totals
	salt   salt
	start  int64 // of the region
	pos    int64 // of the next record
	end    int64

	window   []byte
	windowAt int64
	err      error // the first failure to read; the scan ends there
}

// scan calls op with a scanner for the positions from..end of the region that
// begins at start. The file is opened anew, so that the system reads ahead.
func (c *Config) scan(s salt, start, from, end int64, op func(*scanner) error) error {
	return vfs.With(c.FS, c.regionPath(start), vfs.Read, func(f vfs.File) error {
		sc := &scanner{file: f, totals: c.Account.Totals, salt: s, start: start, pos: from, end: end}
		return errors.Join(op(sc), sc.err)
	})
}

// bytes returns the n bytes at pos, valid until the next call, or nil if the
// scan ends before them.
func (s *scanner) bytes(pos int64, n int) []byte {
	if pos+int64(n) > s.end || s.err != nil {
		return nil
	}
	if pos < s.windowAt || pos+int64(n) > s.windowAt+int64(len(s.window)) {
		size := int(min(int64(max(n, windowSize)), s.end-pos))
		if size > cap(s.window) {
			s.window = make([]byte, size)
		}
		got, err := s.file.ReadAt(s.window[:size], regionHeader+pos-s.start)
		s.window, s.windowAt = s.window[:got], pos
		s.totals.BytesRead.Add(uint64(got))
		if errors.Is(err, io.EOF) {
			s.end = pos + int64(got)
		} else if err != nil {
			s.err = err
		}
		if got < n {
			return nil
		}
	}
	return s.window[pos-s.windowAt:][:n]
}

// next returns the next record that has a valid header and ends within the scan. It skips
// anything else a byte at a time, which the caller sees as a jump in positions.
func (s *scanner) next() (pos int64, sum summary, ok bool) {
	for ; ; s.pos++ {
		b := s.bytes(s.pos, headerSize)
		if b == nil {
			return 0, summary{}, false
		}
		sum, ok = s.salt.parseHeader(b, s.pos)
		if ok && s.pos+int64(sum.size) <= s.end {
			pos, s.pos = s.pos, s.pos+int64(sum.size)
			return pos, sum, true
		}
	}
}

// upcoming fills dst with the hashes of the next records, as far as the window has
// them, and returns the position after those. Nothing is verified.
func (s *scanner) upcoming(dst []uint64) (_ []uint64, end int64) {
	for end = s.pos; len(dst) < cap(dst) && end >= s.windowAt && end+headerSize <= s.windowAt+int64(len(s.window)); {
		sum, ok := parseSummary(s.window[end-s.windowAt+headerSize-summarySize:])
		if !ok {
			break
		}
		end += int64(sum.size)
		if !sum.tombstone() {
			dst = append(dst, sum.hash)
		}
	}
	return dst, end
}
