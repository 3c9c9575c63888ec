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

// Revalidate is like Stat, for an object that is cached as known. If the origin still has that
// version but gives no size, the result has known's size. If known was read in one piece and the
// origin's servers disagree, it is enough that one of them confirms it.
func (o *Origin) Revalidate(ctx context.Context, name []byte, known Object) (Object, error) {
	c, err := o.begin(ctx, name, nil, Small.Fixed)
	if err != nil {
		return Object{}, err
	}
	defer c.end()
	obj, err := c.stat(known)
	// A small object is left out, because fetching it again is quicker than sampling the servers.
	if err == nil && !known.Ranges && known.Size > wire.BlockSize && obj.mayBeMirrorOf(known) {
		c.sampleServers(known, func(other Object) bool {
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
	if err := c.retry(try); err != nil || !etagTooRecent(header) {
		return obj, err
	}
	err = c.retryInASecond(try)
	return obj, err
}

// head describes the object by a HEAD, or by a GET of its first byte if the HEAD is of no use.
func (c *call) head(known Object, header http.Header) (Object, http.Header, error) {
	r, err := c.send(http.MethodHead, header)
	if err != nil {
		return Object{}, nil, err
	}
	r.close()
	switch r.StatusCode {
	case http.StatusOK:
		// Servers that do not know the length leave it out of a HEAD, or put 0.
		if obj := c.describeReply(r, r.ContentLength, known); obj.Size > 0 {
			return obj, r.Header, nil
		}
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, // a URL may be signed for GET alone
		http.StatusMethodNotAllowed, http.StatusNotImplemented, http.StatusNoContent:
	default:
		return Object{}, nil, statusError(r.Response)
	}
	firstByte := http.Header{"Range": {"bytes=0-0"}}
	maps.Copy(firstByte, header)
	return c.probe(known, firstByte)
}

// describeReply describes the object in r, and remembers where it came from for the ranges that follow.
func (c *call) describeReply(r *reply, size int64, known Object) Object {
	obj := describe(r.Header, size)
	if size < 0 && obj.Confirms(known.Validator) {
		obj.Size, obj.Ranges = known.Size, false
	}
	if obj.Ranged() {
		c.redirects.remember(versionOf(c.url, obj.Validator), r)
	}
	return obj
}

// probe describes the object from the headers of a GET, and does not read the body.
func (c *call) probe(known Object, header http.Header) (Object, http.Header, error) {
	r, err := c.send(http.MethodGet, header)
	if err != nil {
		return Object{}, nil, err
	}
	ranged := header != nil
	if r.StatusCode == http.StatusOK {
		r.close()
		obj := c.describeReply(r, r.ContentLength, known)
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
		return c.describeReply(r, s.size, known), r.Header, nil
	case ranged && r.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		// The object has no first byte. A 416 does not describe it, but a 200 will.
		return c.probe(known, nil)
	}
	return Object{}, nil, statusError(r.Response)
}
