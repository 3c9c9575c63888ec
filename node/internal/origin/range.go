package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"

	"github.com/elcache/elcache/wire"
)

// ReadRange passes length bytes of obj, from offset on, to consume. It calls
// consume at most once, after checking the reply. If the transfer breaks, the
// body resumes it unseen, so the body gives exactly those bytes of that version
// or fails, and never ends in an early io.EOF.
//
// If the body failed, ReadRange returns that error, which may be ErrChanged or
// ErrNoRanges too. Otherwise it returns consume's. The body is for one
// goroutine, until consume returns.
func (o *Origin) ReadRange(ctx context.Context, name []byte, obj Object, offset, length int64, consume func(body io.Reader) error) error {
	version, ok := decodeValidator(obj.Validator)
	if !ok || obj.Size < 0 {
		return ErrNoRanges
	}
	if offset < 0 || length < 0 || length > obj.Size-offset {
		return wire.Errorf(wire.CodeBadRequest, "%d bytes from %d are not within an object of %d", length, offset, obj.Size)
	}
	c, err := o.begin(ctx, name, obj.Validator, true)
	if err != nil {
		return err
	}
	defer c.end()
	b := &rangeBody{call: c, version: version, size: obj.Size, whole: length == obj.Size, rangesOnly: obj.RangesOnly, next: offset, end: offset + length}
	defer b.drop()
	if length > 0 {
		if err := c.retry(b.connect); err != nil {
			return err
		}
	}
	c.streaming = true
	if err := consume(b); b.err == nil {
		return err
	}
	return b.err
}

// rangeBody reads one range through as many replies as it takes.
type rangeBody struct {
	call       *call
	version    validator
	size       int64
	whole      bool // the range is the whole object, so a 200 will do
	rangesOnly bool

	next, end int64 // the offsets of what is left to read
	err       error

	reply *reply
	span  span  // what reply holds
	began int64 // next, when reply arrived
}

func (b *rangeBody) Read(p []byte) (int, error) {
	b.call.renew() // the consumer's time is not the origin's silence
	for b.err == nil && b.next < b.end && len(p) > 0 {
		if b.reply == nil {
			b.err = b.call.retry(b.connect)
			continue
		}
		n, err := b.readReply(p)
		if n > 0 {
			return n, nil
		}
		if err == nil {
			continue
		}
		b.drop()
		if b.next-b.began >= wire.BlockSize { // a long transfer may break often
			b.call.tries, b.call.silences = 0, 0
		}
		b.err = b.call.backOff(err)
	}
	if b.err == nil && b.next == b.end {
		return 0, io.EOF
	}
	return 0, b.err
}

// readReply returns bytes or an error, not both: a body repeats its error.
func (b *rangeBody) readReply(p []byte) (int, error) {
	if b.next == b.span.end { // RFC 9110 lets a 206 hold less than was asked for
		return 0, transient(ErrFailed, "it sent only the start of a range")
	}
	n, err := b.reply.Read(p[:min(int64(len(p)), b.span.end-b.next)])
	if b.next+int64(n) == b.span.end && err == nil && b.reply.ContentLength < 0 {
		// Check before the last bytes go out, as io.ReadFull would not read on.
		if extra, _ := io.ReadFull(b.reply, make([]byte, 1)); extra > 0 {
			return 0, failed("it sent more than the range that it named")
		}
	}
	b.next += int64(n)
	if errors.Is(err, io.EOF) {
		err = transient(ErrFailed, "its reply ended early")
	}
	return n, err
}

func (b *rangeBody) drop() {
	if b.reply != nil {
		b.reply.close()
		b.reply = nil
	}
}

// connect asks for what is left, and leaves b.reply at its first byte. It goes
// straight to where the origin has redirected before, until that fails.
func (b *rangeBody) connect() error {
	c := b.call
	if to, ok := c.redirects.find(c.version); ok {
		err := b.connectTo(to, nil)
		if err == nil || c.ctx.Err() != nil {
			return err
		}
		c.redirects.forget(c.version, to)
		// Silence and a request to wait are no refusals, so backOff decides on them.
		if f, ok := errors.AsType[*fault](err); ok && (f.after > 0 || errors.Is(f, ErrTimeout)) {
			return err
		}
		c.log.Debug("asking an origin again for an object's address", "origin", c.String(), "error", err)
	}
	err := b.connectTo(target{c.url, true}, nil)
	if !errors.Is(err, errOtherValidator) {
		return err
	}
	switch {
	case !c.serversDisagree(Object{Size: b.size, Validator: b.version.encode()}):
		return ErrChanged
	case b.rangesOnly:
		return b.findServer()
	}
	return ErrNoRanges
}

func (b *rangeBody) connectTo(to target, extra http.Header) error {
	header := b.version.condition()
	maps.Copy(header, extra)
	header.Set("Range", fmt.Sprintf("bytes=%d-%d", b.next, b.end-1))
	r, err := b.call.sendTo(to, http.MethodGet, header)
	if err != nil {
		return err
	}
	if r.StatusCode != http.StatusOK && r.StatusCode != http.StatusPartialContent {
		r.discard()
		switch r.StatusCode {
		case http.StatusPreconditionFailed:
			return errOtherValidator
		case http.StatusRequestedRangeNotSatisfiable, http.StatusNotFound, http.StatusGone:
			return ErrChanged
		}
		return statusError(r.Response)
	}
	if b.span, err = b.check(r.Response); err == nil {
		// A 200 repeats what was read before a break.
		if _, err = io.CopyN(io.Discard, r, b.next-b.span.start); errors.Is(err, io.EOF) {
			err = transient(ErrFailed, "its reply ended early")
		}
	}
	if err != nil {
		r.close()
		return err
	}
	b.call.redirects.remember(b.call.version, r)
	b.reply, b.began = r, b.next
	return nil
}

// check returns what a 200 or a 206 holds, if that is of use.
func (b *rangeBody) check(r *http.Response) (s span, err error) {
	partial := r.StatusCode == http.StatusPartialContent
	s = span{0, b.size, r.ContentLength}
	got := validatorIn(r.Header, b.version.kind)
	if got.value != "" && got.value != b.version.value {
		return s, errOtherValidator
	}
	if partial {
		if s, err = spanOf(r); err != nil {
			return s, err
		}
	}
	switch {
	case got.encoding != b.version.encoding:
		return s, failed("it sent the Content-Encoding %.40q for an object that had %q", got.encoding, b.version.encoding)
	case s.size >= 0 && s.size != b.size:
		return s, ErrChanged
	case got.value == "", !partial && !b.whole:
		return s, ErrNoRanges
	case partial && (s.start != b.next || s.end > b.end):
		return s, failed("it sent bytes %d-%d in place of %d-%d", s.start, s.end-1, b.next, b.end-1)
	}
	return s, nil
}
