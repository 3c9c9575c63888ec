package replay

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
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
	maxSize     = 1 << 50
)

// trace is a list of requests.
type trace struct {
	keys    []uint64
	sizes   []int64 // of each key, if the trace was read with them
	bytes   int64   // their sum
	extents bool    // some line stood for a run of keys
}

// readTrace reads a plain or gzipped trace. If sized is set, each line ends in a size.
func readTrace(r io.Reader, sized bool) (t trace, err error) {
	text, err := decode(r)
	if err != nil {
		return t, err
	}
	add := t.addLine
	if sized {
		add = t.addSizedLine
	}
	lines := bufio.NewScanner(text)
	lines.Buffer(nil, maxLine)
	number := 1
	for ; lines.Scan(); number++ {
		if err := add(lines.Bytes()); err != nil {
			return t, fmt.Errorf("line %d: %w", number, err)
		}
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return t, fmt.Errorf("line %d is longer than %d KiB", number, maxLine>>10)
	case err != nil:
		return t, fmt.Errorf("line %d: %w", number, err)
	case len(t.keys) == 0:
		return t, errors.New("the trace has no requests")
	}
	return t, nil
}

func (t *trace) addKeys(first, count uint64) error {
	if count > uint64(maxRequests-len(t.keys)) {
		return fmt.Errorf("the trace has more than %d requests", maxRequests)
	}
	for i := range count {
		t.keys = append(t.keys, first+i)
	}
	return nil
}

func (t *trace) addLine(line []byte) error {
	first, count, err := parseLine(line)
	if err != nil {
		return err
	}
	t.extents = t.extents || count > 1
	return t.addKeys(first, count)
}

// addSizedLine takes KEY BYTES, where the key may have spaces in it.
func (t *trace) addSizedLine(line []byte) error {
	line = bytes.TrimSpace(line)
	if len(line) == 0 {
		return nil
	}
	i := bytes.LastIndexAny(line, " \t")
	size, err := strconv.ParseInt(string(line[i+1:]), 10, 64)
	if i < 0 || err != nil || size < 0 || size > maxSize {
		return fmt.Errorf("with --bytes a line is KEY BYTES, with 0 to %d bytes", int64(maxSize))
	}
	size = max(size, 1)
	if t.bytes > math.MaxInt64-size {
		return errors.New("the sizes add up to more than 8 EiB")
	}
	t.sizes, t.bytes = append(t.sizes, size), t.bytes+size
	return t.addKeys(farm.Fingerprint64(bytes.TrimSpace(line[:i])), 1)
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
		r, err = gzip.NewReader(buffered)
		if err != nil {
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
