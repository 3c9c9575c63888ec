package origin

import (
	"context"
	"net/http"
	"time"
)

// Stat describes the object called name, which is a key without its pool's
// prefix. It fetches no body. It may wait a second for an object that has only
// just changed, until the origin's validator can be relied on.
func (o *Origin) Stat(ctx context.Context, name []byte) (Object, error) {
	c, err := o.begin(ctx, name, false)
	if err != nil {
		return Object{}, err
	}
	defer c.end()
	var obj Object
	var header http.Header
	try := func() (err error) {
		obj, header, err = c.head()
		return err
	}
	if err := c.retry(try); err != nil || !tooYoung(header) {
		return obj, err
	}
	if err := c.sleep(time.Second); err != nil {
		return Object{}, c.giveUp(err)
	}
	c.renew()
	err = c.retry(try)
	return obj, err
}

func (c *call) head() (Object, http.Header, error) {
	r, err := c.send(http.MethodHead, nil)
	if err != nil {
		return Object{}, nil, err
	}
	r.close()
	switch r.StatusCode {
	case http.StatusOK:
		// Servers that do not know the length leave it out of a HEAD, or put 0.
		if r.ContentLength > 0 {
			return describe(r.Header, r.ContentLength), r.Header, nil
		}
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, // signed for GET alone
		http.StatusMethodNotAllowed, http.StatusNotImplemented, http.StatusNoContent:
	default:
		return Object{}, nil, statusError(r.Response)
	}
	return c.probe(http.Header{"Range": {"bytes=0-0"}})
}

// probe learns what it can from the headers of a GET.
func (c *call) probe(header http.Header) (Object, http.Header, error) {
	r, err := c.send(http.MethodGet, header)
	if err != nil {
		return Object{}, nil, err
	}
	ranged := header != nil
	if r.StatusCode == http.StatusOK {
		r.close()
		obj := describe(r.Header, r.ContentLength)
		obj.Ranges = obj.Ranges && !ranged
		return obj, r.Header, nil
	}
	r.discard()
	switch {
	case ranged && r.StatusCode == http.StatusPartialContent:
		s, err := spanOf(r.Response)
		if err != nil {
			return Object{}, nil, err
		}
		return describe(r.Header, s.size), r.Header, nil
	case ranged && r.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		// The object has no first byte. A 416 does not describe it, but a 200 will.
		return c.probe(nil)
	}
	return Object{}, nil, statusError(r.Response)
}
