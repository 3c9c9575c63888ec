package origin

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/elcache/elcache/wire"
)

// Open reads an object that nothing is known of, with a GET for length bytes from
// offset on. A negative offset asks for the last length bytes.
//
// The body is either Whole, or of an object that is Ranged, and then Select uses the
// reply if it can. It has a small request's slot: see Enlarge.
func (o *Origin) Open(ctx context.Context, name []byte, offset, length int64) (*Body, error) {
	b, err := o.newBody(ctx, name, Object{}, Small.Fixed)
	if err != nil {
		return nil, err
	}
	try := func() error { return b.openRange(offset, length) }
	err = b.call.retry(try)
	if err == nil && etagTooRecent(b.reply.Header) {
		b.closeReply()
		err = b.call.retryInASecond(try)
	}
	return b.opened(err)
}

// OpenWhole reads an object with a plain GET, and returns a body that is Whole. known is the
// version that readers have begun with, if any. If the origin's servers disagree, OpenWhole looks
// for one that has that version.
func (o *Origin) OpenWhole(ctx context.Context, name []byte, known Object, p Priority) (*Body, error) {
	b, err := o.newBody(ctx, name, Object{}, p.Fixed)
	if err != nil {
		return nil, err
	}
	b.preferred = known
	return b.opened(b.call.retry(b.openWhole))
}

// Reserve waits for a slot, and returns a body on which to Select ranges of obj. It sends no
// request, so the caller can choose the ranges once the wait is over. priority is called during the
// wait, and may rise from Ahead to Awaited.
func (o *Origin) Reserve(ctx context.Context, name []byte, obj Object, priority func() Priority) (*Body, error) {
	if !obj.Exact() || obj.Size < 0 {
		return nil, ErrNoRanges
	}
	b, err := o.newBody(ctx, name, obj, priority)
	if err != nil {
		return nil, err
	}
	return b.opened(b.call.retry(func() error { return nil }))
}

func (o *Origin) newBody(ctx context.Context, name []byte, obj Object, priority func() Priority) (*Body, error) {
	c, err := o.begin(ctx, name, obj.Validator, priority)
	if err != nil {
		return nil, err
	}
	return &Body{Object: obj, call: c}, nil
}

func (b *Body) opened(err error) (*Body, error) {
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Restart is called after a Whole body has failed. It starts again from the first byte with another
// GET, or returns the failure if no try is left. The body's Object may then be another version.
func (b *Body) Restart() error {
	b.closeReply()
	b.err = b.call.backOff(b.err)
	if b.err == nil {
		b.err = b.call.retry(b.openWhole)
	}
	return b.err
}

func (b *Body) openRange(offset, length int64) error {
	field := fmt.Sprintf("bytes=%d-%d", offset, offset+length-1)
	if offset < 0 {
		field = fmt.Sprintf("bytes=-%d", length)
	}
	r, err := b.call.send(http.MethodGet, http.Header{"Range": {field}})
	if err != nil {
		return err
	}
	switch r.StatusCode {
	case http.StatusOK:
		err := b.takeWhole(r)
		b.Ranges = false
		return err
	case http.StatusPartialContent:
	case http.StatusRequestedRangeNotSatisfiable: // it may be empty, and only a 200 describes it
		r.discard()
		return b.openWhole()
	case http.StatusBadRequest, http.StatusNotImplemented:
		r.discard()
		err := b.openWhole()
		b.Ranges = false
		return err
	default:
		r.discard()
		return statusError(r.Response)
	}
	s, err := spanOf(r.Response)
	if err == nil && offset >= 0 && (s.start != offset || s.end > offset+length) {
		err = failed("it sent bytes %d-%d in place of %d-%d", s.start, s.end-1, offset, offset+length-1)
	}
	if err != nil {
		r.close()
		return err
	}
	b.take(r, s)
	// If the ETag is too recent, Open waits a second and tries again, so the reply can stay.
	if b.Ranged() || (b.Whole() && r.ContentLength >= 0) || (etagTooRecent(r.Header) && !b.call.waitedASecond) {
		return nil
	}
	b.closeReply()
	return b.openWhole()
}

func (b *Body) openWhole() error {
	for try := 1; ; try++ {
		r, err := b.call.send(http.MethodGet, nil)
		if err != nil {
			return err
		}
		if r.StatusCode != http.StatusOK {
			r.discard()
			return statusError(r.Response)
		}
		if try == mirrorTries || !describe(r.Header, r.ContentLength).mayBeMirrorOf(b.preferred) {
			return b.takeWhole(r)
		}
		r.close() // with its connection, which leads to the same server
		b.call.resetDeadline()
	}
}

// takeWhole is take for a 200.
func (b *Body) takeWhole(r *reply) error {
	if r.ContentLength < 0 && len(r.TransferEncoding) == 0 {
		r.close()
		return failed("it sent neither a Content-Length nor chunks, so a reply that broke off would look complete")
	}
	b.take(r, span{0, r.ContentLength, r.ContentLength})
	return nil
}

// take makes r, which holds s, the reply that describes the object.
func (b *Body) take(r *reply, s span) {
	b.Object = b.call.describeReply(r, s.size, Object{})
	b.call.version = versionOf(b.call.url, b.Validator)
	b.reply, b.span, b.next, b.began = r, s, s.start, s.start
}

// Ranged reports whether the object is to be read by ranges. An object of up to one block is read
// whole, because it then fits in its descriptor and needs no chunk.
func (obj Object) Ranged() bool { return obj.Ranges && obj.Exact() && obj.Size > wire.BlockSize }

// retryInASecond waits until an ETag that is too recent can be relied on, and then calls retry.
func (c *call) retryInASecond(try func() error) error {
	c.waitedASecond = true
	if err := c.sleep(time.Second); err != nil {
		return c.giveUp(err)
	}
	c.resetDeadline()
	return c.retry(try)
}
