package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	nethttp "net/http"
	"strconv"
	"strings"
)

// http speaks as much HTTP/1.1 as a cache needs: net/http's client costs more
// for each request than the servers do. Keys live under /cache/.
type http struct {
	host    string
	headers string // from the end of the path on
}

func (h *http) greet(_ io.ReadWriter, token string) error {
	if strings.ContainsAny(token, crlf) {
		return errors.New("a token with a line break cannot go in a header")
	}
	h.headers = " HTTP/1.1\r\nHost: " + h.host + crlf
	if token != "" {
		h.headers += "Authorization: Bearer " + token + crlf
	}
	return nil
}

func (h *http) request(s *Session, c *Call) {
	start := "GET /cache/"
	if c.Put {
		start = "PUT /cache/"
	}
	finishRequest(s, c, append(s.plan.AppendKey(append(s.own, start...), c.Key), h.headers...))
}

// finishRequest adds c's length or range, and its body, to the request that b ends with.
func finishRequest(s *Session, c *Call, b []byte) {
	if c.Put {
		b = append(strconv.AppendUint(append(b, "Content-Length: "...), c.Size, 10), crlf...)
	} else if c.Ranged() {
		b = append(strconv.AppendUint(append(b, "Range: bytes="...), c.Offset, 10), '-')
		b = append(strconv.AppendUint(b, c.Offset+c.Length-1, 10), crlf...)
	}
	b = append(b, crlf...)
	s.own = b
	if c.Put {
		s.value(s.plan.Pattern, c.Value, 0, c.Size)
	}
}

func (*http) head(s *Session, in []byte) (int, error) {
	const version = "HTTP/1.1 "
	if n := min(len(in), len(version)); string(in[:n]) != version[:n] {
		return 0, unexpected(in)
	}
	end := bytes.Index(in, []byte(crlf+crlf))
	if end < 0 {
		return 0, nil
	}
	first, n := cutLine(in)
	digits, _, _ := bytes.Cut(first[len(version):], []byte(" "))
	status, ok := decimal(digits)
	c, err := s.inOrder(first)
	if err != nil || !ok {
		return 0, unexpected(first)
	}
	if !parseHeaders(&s.reply, in[n:end+len(crlf)]) && status != nethttp.StatusNoContent {
		return 0, fmt.Errorf("the reply %q has no Content-Length, and chunked replies are not supported", first)
	}
	switch {
	case status == nethttp.StatusNotFound && !c.Put:
		c.Outcome = Miss
	case status == nethttp.StatusOK && c.Ranged():
		c.fail(Failed, errors.New("the server ignored the Range header"))
	case status/100 != 2:
		c.fail(Failed, errors.New(string(first)))
	}
	return end + 2*len(crlf), nil
}

// parseHeaders sets r from whole header lines, and reports whether they gave a length.
func parseHeaders(r *reply, lines []byte) (sized bool) {
	for len(lines) > 0 {
		line, n := cutLine(lines)
		lines = lines[n:]
		switch name, value, _ := bytes.Cut(line, []byte(":")); {
		case bytes.EqualFold(name, []byte("Content-Length")):
			r.body, sized = decimal(bytes.TrimSpace(value))
		case bytes.EqualFold(name, []byte("Connection")):
			r.closing = bytes.EqualFold(bytes.TrimSpace(value), []byte("close"))
		}
	}
	return sized
}
