package hub

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// ErrMalformed is wrapped by the errors about an answer that a hub would not give.
var ErrMalformed = errors.New("its answer is not a model hub's")

var errNoCursor = fmt.Errorf("%w: the link to the next page has no query", ErrMalformed)

// These bound the memory that a document takes, however long it is.
const (
	maxToken = 256 << 10
	maxDepth = 200
)

// Filter streams one JSON value, without its white space and without the fields xetHash and
// xetEnabled. Xet is the hub's own storage protocol, and a client that saw those fields would
// download files from it instead of from the node.
type Filter struct {
	in       *tokenLimit
	decoder  *json.Decoder
	open     []container
	out      bytes.Buffer
	skipping int    // the depth of the object whose field is being left out, or 0
	field    string // the last one of the outermost object
	commit   string
	err      error
}

// container is a JSON object or array that has been opened and not yet closed.
type container struct {
	object        bool
	read, written int // tokens at its own level; an object's alternate between name and value
}

// tokenLimit bounds the input of one JSON token, since the decoder buffers a whole token.
type tokenLimit struct {
	r    io.Reader
	left int
}

func (l *tokenLimit) Read(p []byte) (int, error) {
	if l.left <= 0 {
		return 0, fmt.Errorf("%w: it has a string of over %d bytes", ErrMalformed, maxToken)
	}
	n, err := l.r.Read(p[:min(len(p), l.left)])
	l.left -= n
	return n, err
}

// NewFilter returns a filter of r.
func NewFilter(r io.Reader) *Filter {
	f := &Filter{in: &tokenLimit{r: r}}
	f.decoder = json.NewDecoder(f.in)
	f.decoder.UseNumber()
	return f
}

// Read gives io.EOF only after a whole value.
func (f *Filter) Read(p []byte) (int, error) {
	for f.out.Len() < len(p) && f.err == nil {
		f.err = f.next()
	}
	if f.out.Len() > 0 {
		return f.out.Read(p)
	}
	return 0, f.err
}

// Commit reads the rest of a repository's description, and returns the commit that it is of.
func (f *Filter) Commit() (string, error) {
	if _, err := io.Copy(io.Discard, f); err != nil {
		return "", err
	}
	if !IsCommit(f.commit) {
		return "", fmt.Errorf("%w: it names the commit %.50q", ErrMalformed, f.commit)
	}
	return f.commit, nil
}

// next copies a token, and returns io.EOF after the value's last.
func (f *Filter) next() error {
	f.in.left = maxToken
	token, err := f.decoder.Token()
	_, syntax := errors.AsType[*json.SyntaxError](err)
	switch {
	case syntax:
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	case err != nil:
		return err
	case token == json.Delim('}') || token == json.Delim(']'):
		f.open = f.open[:len(f.open)-1]
	case len(f.open) == maxDepth:
		return fmt.Errorf("%w: it is nested over %d deep", ErrMalformed, maxDepth)
	case len(f.open) > 0:
		f.enter(token)
	}
	f.write(token)
	if token == json.Delim('{') || token == json.Delim('[') {
		f.open = append(f.open, container{object: token == json.Delim('{')})
	}
	if len(f.open) == 0 {
		return f.end()
	}
	if f.skipping == len(f.open) && f.open[f.skipping-1].read%2 == 0 {
		f.skipping = 0
	}
	return nil
}

// end checks that nothing follows the value. Reading to the end also lets the connection be reused.
func (f *Filter) end() error {
	if f.decoder.More() {
		return fmt.Errorf("%w: more follows its JSON", ErrMalformed)
	}
	return io.EOF
}

// enter counts a token in its container, starts skipping if the token names a field that is left
// out, and otherwise writes the comma or colon that goes before the token.
func (f *Filter) enter(token json.Token) {
	c := &f.open[len(f.open)-1]
	text, _ := token.(string)
	isName := c.object && c.read%2 == 0
	c.read++
	switch {
	case len(f.open) > 1:
	case isName:
		f.field = text
	case f.field == "sha":
		f.commit = text
	}
	if f.skipping == 0 && isName && (text == "xetHash" || text == "xetEnabled") {
		f.skipping = len(f.open)
	}
	if f.skipping > 0 {
		return
	}
	if c.object && !isName {
		f.out.WriteByte(':')
	} else if c.written > 0 {
		f.out.WriteByte(',')
	}
	c.written++
}

func (f *Filter) write(token json.Token) {
	if f.skipping > 0 {
		return
	}
	if delim, ok := token.(json.Delim); ok {
		f.out.WriteRune(rune(delim))
		return
	}
	text, _ := json.Marshal(token) // it has just been decoded
	f.out.Write(text)
}
