package gocache

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/rogpeppe/go-internal/cache"
)

// Each message is a line of JSON. The body of a put, unless it is empty, follows on a line of
// its own as a string in base64. `go doc cmd/go/internal/cacheprog` has the details.

type request struct {
	ID                 int64
	Command            string
	ActionID, OutputID []byte
	BodySize           int64
}

func (q *request) action() cache.ActionID { return cache.ActionID(q.ActionID) }

type response struct {
	ID            int64
	Err           string     `json:",omitempty"`
	KnownCommands []string   `json:",omitempty"`
	Miss          bool       `json:",omitempty"`
	OutputID      []byte     `json:",omitempty"`
	Size          int64      `json:",omitempty"`
	Time          *time.Time `json:",omitempty"`
	DiskPath      string     `json:",omitempty"`
}

// maxBody keeps the length in base64 within an int64.
const maxBody = 1 << 60

// readRequest returns nil and no error at the end of the input.
func readRequest(in *bufio.Reader) (*request, error) {
	var line []byte
	for len(line) == 0 {
		raw, err := in.ReadSlice('\n')
		line = bytes.TrimSpace(raw)
		switch {
		case errors.Is(err, io.EOF) && len(line) == 0:
			return nil, nil
		case err != nil:
			return nil, fmt.Errorf("reading a request of the go command: %w", err)
		}
	}
	q := new(request)
	if err := json.Unmarshal(line, q); err != nil {
		return nil, fmt.Errorf("the input is not a request of the go command: %w", err)
	}
	switch {
	case q.Command == "close":
	case q.Command != "get" && q.Command != "put":
		return nil, fmt.Errorf("the go command has sent the unknown request %q", q.Command)
	case len(q.ActionID) != cache.HashSize || q.BodySize < 0 || q.BodySize > maxBody:
		return nil, fmt.Errorf("the go command has sent a %s with an ID of %d bytes and a body of %d", q.Command, len(q.ActionID), q.BodySize)
	}
	return q, nil
}

// readBody calls use with the body of a put, and skips what that leaves unread.
func readBody(in *bufio.Reader, size int64, use func(io.Reader)) error {
	if size == 0 {
		use(bytes.NewReader(nil))
		return nil
	}
	if err := readQuote(in); err != nil {
		return err
	}
	text := io.LimitReader(in, (size+2)/3*4)
	use(base64.NewDecoder(base64.StdEncoding, text))
	if _, err := io.Copy(io.Discard, text); err != nil {
		return err
	}
	return readQuote(in)
}

func readQuote(in *bufio.Reader) error {
	for {
		switch c, err := in.ReadByte(); {
		case err != nil:
			return fmt.Errorf("reading the body of a put: %w", err)
		case c == '"':
			return nil
		case c != '\n':
			return errors.New("the body of a put is not a string of the length that was stated")
		}
	}
}

// responder keeps the responses of several goroutines apart.
type responder struct {
	mu  sync.Mutex
	out io.Writer
}

func (r *responder) send(message response) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return json.NewEncoder(r.out).Encode(message)
}
