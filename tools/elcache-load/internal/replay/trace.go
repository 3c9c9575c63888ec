package replay

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/dgryski/go-farm"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// maxRequests bounds a trace, which is held in memory at 12 bytes a request.
	maxRequests = 1 << 28
	maxLine     = 64 << 10
	extentBlock = 512
)

// readTrace returns the keys of a plain or gzipped trace, in order.
func readTrace(r io.Reader) ([]uint64, error) {
	text, err := decode(r)
	if err != nil {
		return nil, err
	}
	var keys []uint64
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, maxLine)
	number := 1
	for ; lines.Scan(); number++ {
		key, count, err := parseLine(lines.Bytes())
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		if count > uint64(maxRequests-len(keys)) {
			return nil, fmt.Errorf("line %d: the trace has more than %d requests", number, maxRequests)
		}
		for i := range count {
			keys = append(keys, key+i)
		}
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return nil, fmt.Errorf("line %d is longer than %d KiB", number, maxLine>>10)
	case err != nil:
		return nil, fmt.Errorf("line %d: %w", number, err)
	case len(keys) == 0:
		return nil, errors.New("the trace has no requests")
	}
	return keys, nil
}

// decode undoes gzip, and the encoding that a byte order mark names.
func decode(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	magic, err := buffered.Peek(2)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	r = buffered
	if string(magic) == "\x1f\x8b" {
		if r, err = gzip.NewReader(buffered); err != nil {
			return nil, fmt.Errorf("gzip header: %w", err)
		}
	}
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop)), nil
}

// parseLine returns the run of keys that a line stands for: none if it is blank,
// one for each block if it is two numbers, and otherwise one.
func parseLine(line []byte) (first, count uint64, err error) {
	line = bytes.TrimSpace(line)
	if len(line) == 0 {
		return 0, 0, nil
	}
	if bytes.IndexByte(line, 0) >= 0 {
		return 0, 0, errors.New("not text: it has a NUL byte")
	}
	if key, ok := decimal(line); ok {
		return key, 1, nil
	}
	if i := bytes.IndexAny(line, " \t"); i >= 0 {
		key, isKey := decimal(line[:i])
		size, isSize := decimal(bytes.TrimSpace(line[i:]))
		if isKey && isSize {
			if size == 0 {
				return 0, 0, errors.New("an extent of 0 bytes")
			}
			return key, (size-1)/extentBlock + 1, nil
		}
	}
	return farm.Fingerprint64(line), 1, nil
}

// decimal accepts only the usual spelling of a number: 007 is not the key 7.
func decimal(b []byte) (uint64, bool) {
	if b[0] > '9' || (b[0] == '0' && len(b) > 1) {
		return 0, false
	}
	n, err := strconv.ParseUint(string(b), 10, 64)
	return n, err == nil
}
