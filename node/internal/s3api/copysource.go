package s3api

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// locateSource returns the key of the object that a copy names, if the caller may read it.
func (x *request) locateSource() (store.Key, error) {
	bucket, name, err := parseCopySource(x.r.Header.Get(copySourceHeader))
	if err != nil {
		return store.Key{}, err
	}
	return x.locate(bucket, name, wire.AccessRead)
}

func parseCopySource(field string) (bucket, name string, _ error) {
	if strings.Contains(field, "?versionId=") {
		return "", "", notImplemented("a versionId in x-amz-copy-source")
	}
	path, err := url.PathUnescape(field)
	bucket, name, _ = strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if err != nil || bucket == "" || name == "" {
		return "", "", invalidArgument("x-amz-copy-source is %.200q, not a bucket and a key, URL-encoded", field)
	}
	return bucket, name, nil
}

// parseSourceRange returns the part that x-amz-copy-source-range selects from a source of the given
// size. Unlike a Range header, it must lie wholly within the source.
func parseSourceRange(field string, size uint64) (wire.Range, error) {
	if field == "" {
		return wire.Range{Length: size}, nil
	}
	bounds, hasUnit := strings.CutPrefix(field, "bytes=")
	from, to, _ := strings.Cut(bounds, "-")
	first, firstErr := strconv.ParseUint(from, 10, 63)
	last, lastErr := strconv.ParseUint(to, 10, 63)
	switch {
	case !hasUnit || firstErr != nil || lastErr != nil || last < first:
		return wire.Range{}, invalidArgument("x-amz-copy-source-range is %.80q, not bytes=first-last", field)
	case last >= size:
		return wire.Range{}, invalidArgument("x-amz-copy-source-range is %q, and the source has %d bytes", field, size)
	}
	return wire.Range{Offset: first, Length: last - first + 1}, nil
}

// source is one version of the object that a copy reads.
type source struct {
	key  store.Key
	head wire.Descriptor // without IDs and tail
	attributes
	span wire.Range
}

// withSource calls use with the current version of the source, if the request's conditions on it
// hold. If the source is replaced while use reads it, withSource starts again.
func (x *request) withSource(k store.Key, use func(*source) error) error {
	const tries = 4
	for try := 1; ; try++ {
		s, err := x.describeSource(k)
		if err == nil {
			err = use(s)
		}
		if !errors.Is(err, wire.CodeConflict) || coordinator.FailedCondition(err) || try == tries {
			return err
		}
	}
}

func (x *request) describeSource(k store.Key) (*source, error) {
	v, err := x.Coordinator.Head(x.Context(), &x.Reservation, k, &wire.Get{Key: k.Bytes(), Range: wire.Range{Length: 1}, NoPromote: true},
		func(*wire.Descriptor) (wire.Range, coordinator.Want) { return wire.Range{}, coordinator.WantDescriptor })
	if err != nil {
		return nil, err
	}
	defer v.Release()
	s := &source{key: k, head: *v.Descriptor()}
	s.head.IDs, s.head.Tail = nil, nil
	s.head.CloneHead()
	s.contentType = s.head.ContentType
	if err := metaheader.ParseStored(&s.metadata, s.head.Metadata); err != nil {
		return nil, err
	}
	conditions := http.Header{}
	for name, values := range x.headersIn(sourceHeaders) {
		conditions[strings.TrimPrefix(name, copySourceHeader+"-")] = values
	}
	etag, modified := etagOf(s.head.Version, &s.metadata), httpserver.Modified{At: s.metadata.LastModified(s.head.Version)}
	if modified.Status(conditions, hasTag(conditions["If-Match"], etag, false), hasTag(conditions["If-None-Match"], etag, true)) != http.StatusOK {
		return nil, coordinator.ErrCondition
	}
	s.span, err = parseSourceRange(x.r.Header.Get("X-Amz-Copy-Source-Range"), s.head.Size)
	return s, err
}

// readSource calls use with the source's bytes, whose MD5 and checksum are computed on the way.
func (x *request) readSource(s *source, algorithm payload.Algorithm, use func(*payload.Reader) error) error {
	v, err := x.Coordinator.GetWithin(x.Context(), &x.Reservation, s.key, &wire.Get{Key: s.key.Bytes(), Range: s.span, Version: s.head.Version},
		func(*wire.Descriptor) (wire.Range, coordinator.Want) { return s.span, coordinator.WantBytes })
	if err != nil {
		return err
	}
	defer v.Release()
	v.Advance(0) // no block stays pinned while the copy waits for memory or for an origin
	body, err := payload.NewReader(payload.Request{Body: v.Stream(x.Context()), Length: int64(s.span.Length), Algorithm: algorithm, WantMD5: true})
	if err != nil {
		return err
	}
	return use(body)
}
