package coordinator

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// OriginWrite is one of S3's requests about an object or its multipart upload, for the pool's origin.
type OriginWrite struct {
	Method string
	Key    store.Key
	Query  url.Values
	Header http.Header // all of it goes on
	// Body, Size, TrailerName and Trailer are as in origin.Payload.
	Body        io.Reader
	Size        int64
	TrailerName string
	Trailer     func() string
	// CopySource is the object to copy, or nil. The error is wire.CodeUnsupported if the origin cannot reach it.
	CopySource *store.Key
	// Changes says that the request changes what Key holds, as the upload of a part does not.
	Changes bool
}

// OriginReply is the origin's answer to an OriginWrite, with any status.
type OriginReply = origin.WriteReply

// HasBucket reports whether a pool's origin is an s3:// one.
func (c *Coordinator) HasBucket(p *store.Pool) bool {
	return c.HasOrigin(p) && c.settings(p).Origin.IsS3()
}

// WritesThrough reports whether S3's writes to a pool go on to its origin.
func (c *Coordinator) WritesThrough(p *store.Pool) bool { return c.settings(p).OriginWrites }

// WriteOrigin has the origin carry out w. When it returns a reply that says so, no node
// serves what the key held before: see invalidate.go. An error of w.Body is returned as it is.
func (c *Coordinator) WriteOrigin(ctx context.Context, w *OriginWrite) (*OriginReply, error) {
	onlyAsks := w.Method == http.MethodGet && c.HasBucket(w.Key.Pool())
	if !onlyAsks && !c.WritesThrough(w.Key.Pool()) {
		return nil, wire.Errorf(wire.CodeUnsupported, "the pool %q does not have origin_writes", w.Key.Pool().Prefix())
	}
	var keys []store.Key
	if w.Changes {
		keys = c.keysOfObject(w.Key)
	}
	sent := false
	write := &origin.Write{
		Method: w.Method, Name: nameAtOrigin(w.Key), Query: w.Query, Header: w.Header,
		Payload: origin.Payload{Body: w.Body, Size: w.Size, TrailerName: w.TrailerName, Trailer: w.Trailer},
		Committing: func() {
			sent = true
			c.expireCached(ctx, keys)
		},
	}
	if from := w.CopySource; from != nil {
		if !c.HasOrigin(from.Pool()) {
			return nil, wire.Errorf(wire.CodeUnsupported, "%v cannot copy an object that only the cache has", c.originOf(w.Key))
		}
		write.Source, write.SourceName = c.originOf(*from), nameAtOrigin(*from)
	}
	if err := c.beginWork(); err != nil {
		return nil, err
	}
	defer c.background.Done()

	reply, err := c.originOf(w.Key).Write(ctx, write)
	switch {
	case err == nil && reply.Status < http.StatusMultipleChoices:
		err = c.purge(keys)
		if err != nil {
			c.expireLater(keys)
			return nil, err
		}
	case sent && (err != nil || reply.Status >= http.StatusInternalServerError): // it is in doubt
		c.expireLater(keys)
		err = cmp.Or(err, c.purge(keys))
	case err == nil && isFailedCondition(reply.Status):
		// The client may have taken its condition from the cache, and will read again.
		c.expire(ctx, keys)
	}
	return reply, err
}

// isFailedCondition reports whether S3 gives the status to a write whose condition does not hold.
func isFailedCondition(status int) bool {
	return status == http.StatusPreconditionFailed || status == http.StatusConflict || status == http.StatusNotFound
}

// keysOfObject returns the keys that k's object may be cached under, since the origins of
// several pools may overlap, and a store may take a//b for a/b. They do not point into k.
func (c *Coordinator) keysOfObject(k store.Key) (keys []store.Key) {
	written := string(nameAtOrigin(k))
	for _, spelling := range slices.Compact([]string{written, origin.Resolved(written)}) {
		for _, p := range c.Store.Pools() {
			name, ok := c.originOf(k).NameAt(c.settings(p).Origin, []byte(spelling))
			key := []byte(p.Prefix() + name)
			if ok && len(key) <= wire.MaxKey && c.Store.Pool(key) == p {
				keys = append(keys, c.Store.Key(key))
			}
		}
	}
	return keys
}
