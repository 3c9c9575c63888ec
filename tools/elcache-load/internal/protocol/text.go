package protocol

import (
	"bytes"
	"fmt"
)

const crlf = "\r\n"

// cutLine returns the first line of in without its ending, and its length with
// it, which is 0 if the line is not complete.
func cutLine(in []byte) (line []byte, n int) {
	end := bytes.IndexByte(in, '\n')
	if end < 0 {
		return nil, 0
	}
	if end > 0 && in[end-1] == '\r' {
		return in[:end-1], end + 1
	}
	return in[:end], end + 1
}

// decimal parses a number without the allocation that strconv would need.
func decimal(digits []byte) (n uint64, ok bool) {
	const maxDigits = 18
	for _, d := range digits {
		if d < '0' || d > '9' {
			return 0, false
		}
		n = n*10 + uint64(d-'0')
	}
	return n, len(digits) > 0 && len(digits) <= maxDigits
}

func unexpected(in []byte) error {
	const shown = 80
	return fmt.Errorf("unexpected reply %q: does the server speak this protocol?", in[:min(len(in), shown)])
}
