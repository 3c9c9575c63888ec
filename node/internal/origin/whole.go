package origin

import (
	"context"
	"errors"
	"io"
	"net/http"
)

// ReadAll passes the whole object, from one plain GET, to consume. It is for
// objects that ReadRange cannot read. The body ends in io.EOF only when it is
// complete. If it fails, ReadAll may call consume again from the start, perhaps
// with another version, so consume must keep nothing of a body that failed.
//
// If the last body failed, ReadAll returns that error, and otherwise consume's.
// The body is for one goroutine, until consume returns.
func (o *Origin) ReadAll(ctx context.Context, name []byte, consume func(obj Object, body io.Reader) error) error {
	return o.ReadAllPreferring(ctx, name, Object{}, consume)
}

// ReadAllPreferring is ReadAll for an object that readers have begun with. If the
// origin's servers disagree, it looks for one that has their version.
func (o *Origin) ReadAllPreferring(ctx context.Context, name []byte, known Object, consume func(obj Object, body io.Reader) error) error {
	c, err := o.begin(ctx, name, nil, true)
	if err != nil {
		return err
	}
	defer c.end()
	var consumed error
	err = c.retry(func() error {
		r, err := c.getWhole(known)
		if err != nil {
			return err
		}
		defer r.close()
		if r.ContentLength < 0 && len(r.TransferEncoding) == 0 {
			return failed("it sent neither a Content-Length nor chunks, so a reply that broke off would look complete")
		}
		b := &wholeBody{reply: r}
		consumed = consume(describe(r.Header, r.ContentLength), b)
		return b.err
	})
	if err != nil {
		return err
	}
	return consumed
}

// getWhole returns a 200.
func (c *call) getWhole(known Object) (*reply, error) {
	for try := 1; ; try++ {
		r, err := c.send(http.MethodGet, nil)
		if err != nil {
			return nil, err
		}
		if r.StatusCode != http.StatusOK {
			r.discard()
			return nil, statusError(r.Response)
		}
		if try == mirrorTries || !describe(r.Header, r.ContentLength).mayBeMirrorOf(known) {
			return r, nil
		}
		r.close() // with its connection, which leads to the same server
		c.renew()
	}
}

// wholeBody remembers a failure, which consume may wrap or swallow.
type wholeBody struct {
	reply *reply
	err   error
}

func (b *wholeBody) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	b.reply.call.renew() // the consumer's time is not the origin's silence
	n, err := b.reply.Read(p)
	if f, ok := errors.AsType[*fault](err); ok {
		f.origin, b.err = b.reply.call.String(), f
	}
	return n, err
}
