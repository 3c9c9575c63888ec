package origin

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"

	"github.com/elcache/elcache/wire"
)

// Body reads one version of an object, from one HTTP reply or from several. It occupies one of the
// origin's slots. It belongs to one goroutine at a time, which must Close it.
//
// There are two ways to read: if Whole is true, Read gives the whole object; after Select, it gives
// a range.
type Body struct {
	Object
	call      *call
	preferred Object // see OpenWhole

	closed    bool
	selected  bool
	version   validator
	entire    bool  // the selected range is the whole object, so a 200 will do
	next, end int64 // the offsets of what is left to read
	err       error

	reply *reply
	span  span  // what reply holds
	began int64 // next, when reply arrived
}

// Whole reports whether reading without Select gives all of the object. Such a read
// ends in io.EOF only when it is complete, and is not resumed: see Restart.
func (b *Body) Whole() bool {
	return b.reply != nil && !b.selected && b.span.start == 0 && b.span.end == b.Size
}

// Enlarge tries to exchange the body's small slot for a large one, and reports whether it has a
// large one now. If not, the caller should close the body instead of starting a long download,
// which would make small objects wait.
func (b *Body) Enlarge() bool {
	c := b.call
	if !c.priority().large() && c.slots.enlarge() {
		c.priority = Awaited.Fixed
	}
	return c.priority().large()
}

// maxSkip is the most that is read and thrown away to save a request.
const maxSkip = 2 * wire.BlockSize

// Select makes Read give length bytes from offset on. If the transfer breaks, Read resumes it with
// a new request. So Read gives exactly those bytes of that version or fails, and never ends in an
// early io.EOF. Both Select and Read may fail with ErrChanged or ErrNoRanges.
func (b *Body) Select(offset, length int64) error {
	if !b.Exact() || b.Size < 0 {
		return ErrNoRanges
	}
	if offset < 0 || length < 0 || length > b.Size-offset {
		return wire.Errorf(wire.CodeBadRequest, "%d bytes from %d are not within an object of %d", length, offset, b.Size)
	}
	b.version, _ = decodeValidator(b.Validator) // Exact has decoded it already
	b.selected, b.entire, b.end = true, length == b.Size, offset+length
	b.call.resetDeadline()
	if !b.skipTo(offset) {
		b.closeReply()
	}
	b.next = offset
	if b.reply == nil && length > 0 && b.err == nil {
		b.err = b.call.retry(b.connect)
	}
	b.call.streaming = true
	return b.err
}

// skipTo reports whether the open reply could be brought to offset.
func (b *Body) skipTo(offset int64) bool {
	if b.reply == nil || offset < b.next || offset > b.next+maxSkip || offset >= b.span.end {
		return false
	}
	_, err := io.CopyN(io.Discard, b.reply, offset-b.next)
	return err == nil // after an error, Select makes a new request
}

// Close drops the connection, unless its reply was read to the end, and frees the slot.
// Further calls do nothing.
func (b *Body) Close() {
	if b.closed {
		return
	}
	b.closed = true
	b.closeReply()
	if b.err != nil && !b.call.failed {
		_ = b.call.giveUp(b.err) // counts a failure that Read has returned already
	}
	b.call.end()
}

func (b *Body) Read(p []byte) (int, error) {
	b.call.resetDeadline() // the time that the consumer took does not count against the origin
	if !b.selected {
		return b.readWhole(p)
	}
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
		b.closeReply()
		// A long transfer may break many times, so real progress earns a fresh set of tries.
		if b.next-b.began >= wire.BlockSize {
			b.call.tries, b.call.timeouts = 0, 0
		}
		b.err = b.call.backOff(err)
	}
	if b.err == nil && b.next == b.end {
		return 0, io.EOF
	}
	return 0, b.err
}

// Err returns the error with which Read has failed, or nil. It lets a caller tell the origin's
// failure from its own after the error has passed through other readers.
func (b *Body) Err() error { return b.err }

func (b *Body) readWhole(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	if !b.Whole() {
		return 0, ErrNoRanges
	}
	n, err := b.reply.Read(p)
	b.next += int64(n)
	if f, ok := errors.AsType[*failure](err); ok {
		f.origin, b.err = b.call.String(), f
	}
	return n, err
}

// readReply reads from the open reply. If it returns bytes, the caller may ignore the error,
// because an HTTP body returns the same error again at the next read.
func (b *Body) readReply(p []byte) (int, error) {
	if b.next == b.span.end { // RFC 9110 lets a 206 hold less than was asked for
		return 0, transient(ErrFailed, "it sent only the start of a range")
	}
	n, err := b.reply.Read(p[:min(int64(len(p)), b.span.end-b.next, b.end-b.next)])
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

func (b *Body) closeReply() {
	if b.reply != nil {
		b.reply.close()
		b.reply = nil
	}
}

// connect asks for what is left, and leaves b.reply at its first byte. It goes
// straight to where the origin has redirected before, until that fails.
func (b *Body) connect() error {
	c := b.call
	if done, err := b.connectRedirected(); done {
		return err
	}
	endLookup, other := c.redirects.beginLookup(c.version)
	if other != nil {
		select {
		case <-other:
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
	done, err := b.connectRedirected()
	if done {
		endLookup()
		return err
	}
	err = b.connectTo(target{c.url, true}, nil)
	endLookup()
	if !errors.Is(err, errOtherValidator) {
		return err
	}
	switch {
	case !c.serversDisagree(Object{Size: b.Size, Validator: b.version.encode()}):
		return ErrChanged
	case b.RangesOnly:
		return b.findServer()
	}
	return ErrNoRanges
}

// connectRedirected tries the address to which the origin last redirected this version. It returns
// false if there is none or it no longer works, so that the origin has to be asked.
func (b *Body) connectRedirected() (done bool, _ error) {
	c := b.call
	to, ok := c.redirects.find(c.version)
	if !ok {
		return false, nil
	}
	err := b.connectTo(to, nil)
	if err == nil || c.ctx.Err() != nil {
		return true, err
	}
	c.redirects.forget(c.version, to)
	// A timeout or a request to wait does not mean that the address has expired, so the caller's
	// backOff handles it. After any other error, the origin is asked for a new address.
	if f, ok := errors.AsType[*failure](err); ok && (f.after > 0 || errors.Is(f, ErrTimeout)) {
		return true, err
	}
	c.log.Debug("asking an origin again for an object's address", "origin", c.String(), "error", err)
	return false, nil
}

// connectTo asks one address for the bytes that are left, and checks that the reply has them.
func (b *Body) connectTo(to target, extra http.Header) error {
	header := b.version.condition()
	maps.Copy(header, extra)
	header.Set("Range", fmt.Sprintf("bytes=%d-%d", b.next, b.end-1))
	r, err := b.call.sendTo(to, http.MethodGet, header)
	// Some servers compare the date with a file's time to the nanosecond, and so refuse the very
	// date that they gave. The reply to a plain request shows whether the object has changed.
	if err == nil && r.StatusCode == http.StatusPreconditionFailed && b.version.kind != byETag {
		r.discard()
		header.Del("If-Unmodified-Since")
		r, err = b.call.sendTo(to, http.MethodGet, header)
	}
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
		case http.StatusBadRequest, http.StatusNotImplemented: // a plain GET shows whether Range is the cause
			return ErrNoRanges
		}
		return statusError(r.Response)
	}
	b.span, err = b.check(r.Response)
	if err == nil {
		// A 200 repeats what was read before a break.
		_, err = io.CopyN(io.Discard, r, b.next-b.span.start)
		if errors.Is(err, io.EOF) {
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

// check returns the span that a 200 or a 206 holds, or an error if the reply is of another version
// or has other bytes than were asked for.
func (b *Body) check(r *http.Response) (s span, err error) {
	partial := r.StatusCode == http.StatusPartialContent
	s = span{0, b.Size, r.ContentLength}
	got := validatorIn(r.Header, b.version.kind)
	if got.value != "" && got.value != b.version.value {
		return s, errOtherValidator
	}
	if partial {
		s, err = spanOf(r)
		if err != nil {
			return s, err
		}
	}
	switch {
	case got.encoding != b.version.encoding:
		return s, failed("it sent the Content-Encoding %.40q for an object that had %q", got.encoding, b.version.encoding)
	case s.size >= 0 && s.size != b.Size:
		return s, ErrChanged
	case got.value == "", !partial && !b.entire:
		return s, ErrNoRanges
	case partial && (s.start != b.next || s.end > b.end):
		return s, failed("it sent bytes %d-%d in place of %d-%d", s.start, s.end-1, b.next, b.end-1)
	}
	return s, nil
}
