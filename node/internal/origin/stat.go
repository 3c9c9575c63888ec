package origin

import (
	"context"
	"maps"
	"net/http"

	"github.com/elcache/elcache/wire"
)

// Stat describes the object called name, which is a key without its pool's
// prefix. It fetches no body. It may wait a second for an object that has only
// just changed, until the origin's validator can be relied on.
func (o *Origin) Stat(ctx context.Context, name []byte) (Object, error) {
	return o.Revalidate(ctx, name, Object{})
}

// Revalidate is Stat for an object that was known before. While the origin has that
// version, the result has its size, even if the origin does not say it. If known
// was read in one piece, any one of the origin's servers may confirm it.
func (o *Origin) Revalidate(ctx context.Context, name []byte, known Object) (Object, error) {
	c, err := o.begin(ctx, name, nil, Small.Fixed)
	if err != nil {
		return Object{}, err
	}
	defer c.end()
	obj, err := c.stat(known)
	// A small object is fetched again in less time than it takes to ask around.
	if err == nil && !known.Ranges && known.Size > wire.BlockSize && obj.mayBeMirrorOf(known) {
		c.survey(known, func(other Object) bool {
			confirms := other.Confirms(known.Validator)
			if confirms {
				obj = other
			}
			return confirms
		})
	}
	return obj, err
}

func (c *call) stat(known Object) (obj Object, err error) {
	var header http.Header
	try := func() (err error) {
		obj, header, err = c.head(known, nil)
		return err
	}
	if err := c.retry(try); err != nil || !tooYoung(header) {
		return obj, err
	}
	err = c.retryInASecond(try)
	return obj, err
}

func (c *call) head(known Object, header http.Header) (Object, http.Header, error) {
	r, err := c.send(http.MethodHead, header)
	if err != nil {
		return Object{}, nil, err
	}
	r.close()
	switch r.StatusCode {
	case http.StatusOK:
		// Servers that do not know the length leave it out of a HEAD, or put 0.
		if obj := c.learn(r, r.ContentLength, known); obj.Size > 0 {
			return obj, r.Header, nil
		}
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, // signed for GET alone
		http.StatusMethodNotAllowed, http.StatusNotImplemented, http.StatusNoContent:
	default:
		return Object{}, nil, statusError(r.Response)
	}
	firstByte := http.Header{"Range": {"bytes=0-0"}}
	maps.Copy(firstByte, header)
	return c.probe(known, firstByte)
}

// learn describes a reply, and remembers where it came from for the ranges that follow.
func (c *call) learn(r *reply, size int64, known Object) Object {
	obj := describe(r.Header, size)
	if size < 0 && obj.Confirms(known.Validator) {
		obj.Size, obj.Ranges = known.Size, false
	}
	if obj.Ranged() {
		c.redirects.remember(versionOf(c.url, obj.Validator), r)
	}
	return obj
}

// probe learns what it can from the headers of a GET.
func (c *call) probe(known Object, header http.Header) (Object, http.Header, error) {
	r, err := c.send(http.MethodGet, header)
	if err != nil {
		return Object{}, nil, err
	}
	ranged := header != nil
	if r.StatusCode == http.StatusOK {
		r.close()
		obj := c.learn(r, r.ContentLength, known)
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
		return c.learn(r, s.size, known), r.Header, nil
	case ranged && r.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		// The object has no first byte. A 416 does not describe it, but a 200 will.
		return c.probe(known, nil)
	}
	return Object{}, nil, statusError(r.Response)
}
