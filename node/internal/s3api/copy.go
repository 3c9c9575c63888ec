package s3api

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

type copyResult struct {
	ETag, LastModified string
	checksums
}

func (x *request) copyObject(k store.Key) error {
	from, err := x.locateSource()
	if err != nil {
		return err
	}
	h := x.r.Header
	algorithm, err := payload.ParseAlgorithm(h.Get(algorithmHeader))
	if err != nil {
		return err
	}
	for _, name := range []string{"x-amz-metadata-directive", "x-amz-tagging-directive"} {
		if !slices.Contains([]string{"", "COPY", "REPLACE"}, h.Get(name)) {
			return invalidArgument("%s is %.40q, not COPY or REPLACE", name, h.Get(name))
		}
	}
	return x.answerWithKeepAlive("CopyObjectResult", func() (_ any, err error) {
		var result copyResult
		if x.forwards(k) {
			err = x.copyToOrigin(k, from, algorithm, &result)
		} else {
			err = x.copyOwnObject(k, from, algorithm, &result)
		}
		if err == nil {
			x.Requests.Wrote(k.Pool().Index(), 0, x.Start)
		}
		return result, err
	})
}

func (x *request) replacesAttributes() bool {
	return x.r.Header.Get("X-Amz-Metadata-Directive") == "REPLACE"
}

func (x *request) copyOwnObject(k, from store.Key, algorithm payload.Algorithm, result *copyResult) (err error) {
	var a attributes
	if x.replacesAttributes() {
		a, err = x.parseAttributes()
	}
	if err != nil {
		return err
	}
	var c *copied
	err = x.withSource(from, func(s *source) (err error) {
		if !x.replacesAttributes() {
			if bytes.Equal(k.Bytes(), from.Bytes()) && x.r.Header.Get("X-Amz-Storage-Class") == "" {
				return invalidRequest("a copy of an object to itself must replace its metadata")
			}
			a = s.attributes
		}
		if err := x.precheck(k, s.span.Length); err != nil {
			return err
		}
		c, err = x.duplicate(k, s, algorithm)
		return err
	})
	if err != nil {
		return err
	}
	a.metadata.ETag, a.metadata.Modified = c.etag, time.Time{}
	version, err := x.commit(k, &a, c.descriptor)
	if err != nil {
		return err
	}
	*result = copyResult{etagOf(version, &a.metadata), xmlTime(a.metadata.LastModified(version)), checksumsOf(c.checksum)}
	return nil
}

func (x *request) copyPart(k store.Key) error {
	from, err := x.locateSource()
	if err != nil {
		return err
	}
	number, err := parsePartNumber(x.query.Get("partNumber"))
	if err != nil {
		return err
	}
	return x.answerWithKeepAlive("CopyPartResult", func() (_ any, err error) {
		var result copyResult
		if x.forwards(k) {
			err = x.copyToOrigin(k, from, payload.None, &result)
		} else {
			err = x.copyOwnPart(k, from, number, &result)
		}
		return result, err
	})
}

func (x *request) copyOwnPart(k, from store.Key, number uint16, result *copyResult) error {
	m, err := x.openUpload(k)
	if err != nil {
		return err
	}
	var c *copied
	err = x.withSource(from, func(s *source) (err error) {
		if err := x.precheckPart(m, number, s.span.Length); err != nil {
			return err
		}
		c, err = x.duplicate(k, s, checksumSchemeOf(m).algorithm)
		return err
	})
	if err != nil {
		return err
	}
	part := &coordinator.Part{Number: number, Shared: c.shared, ETag: c.etag, Checksum: storedChecksum(c.checksum)}
	// A part whose chunks are shared has no known MD5, and computing one would mean reading it. So
	// it gets a hash of its chunk IDs, with a suffix that tells clients that this is no MD5.
	if len(c.etag) != len(md5Tag(make([]byte, md5.Size))) {
		part.ETag = fmt.Sprintf(`"%x-1"`, md5.Sum(slices.Concat(c.descriptor.IDs, c.descriptor.Tail)))
	}
	if err := m.AddPart(x.Context(), &x.Reservation, part, c.descriptor, x.UploadTTL); err != nil {
		return err
	}
	*result = copyResult{part.ETag, xmlTime(part.Modified), checksumsOf(c.checksum)}
	return nil
}

// copied is a copy whose chunks are in place.
type copied struct {
	descriptor *wire.Descriptor
	shared     bool   // the chunks are the source's
	etag       string // of these bytes, or empty if none is known
	checksum   payload.Checksum
}

// duplicate prepares a copy of s for the key k. It shares the source's chunks if it can, and reads
// the bytes only if it cannot or if a checksum is needed.
func (x *request) duplicate(k store.Key, s *source, algorithm payload.Algorithm) (c *copied, err error) {
	c = &copied{shared: algorithm == payload.None && s.span.Length > wire.BlockSize && x.Coordinator.Shareable(s.key, &s.head, s.span, k.Pool())}
	if c.shared {
		if s.span.Length == s.head.Size {
			c.etag = s.metadata.ETag
		}
		c.descriptor, err = x.Coordinator.Share(x.Context(), &x.Reservation, s.key, &s.head, s.span)
		return c, err
	}
	return c, x.readSource(s, algorithm, func(body *payload.Reader) (err error) {
		c.descriptor, err = x.upload(k, body)
		c.etag, c.checksum = md5Tag(body.MD5()), body.Checksum()
		return err
	})
}

// copyToOrigin has the origin make a copy. If it cannot reach the source, the node sends the bytes.
func (x *request) copyToOrigin(k, from store.Key, algorithm payload.Algorithm, result *copyResult) error {
	w := x.originWrite(k)
	w.CopySource = &from
	if _, err := x.forward(w, result); !errors.Is(err, wire.CodeUnsupported) {
		return err
	}
	return x.withSource(from, func(s *source) error {
		w := x.originWrite(k)
		for name := range x.headersIn(sourceHeaders | sourceRangeHeader | directiveHeaders) {
			w.Header.Del(name)
		}
		if w.Changes && !x.replacesAttributes() {
			w.Header = x.headersIn(conditionHeaders)
			s.setHeaders(w.Header)
		}
		return x.readSource(s, algorithm, func(body *payload.Reader) error {
			setBody(w, body)
			h, err := x.forward(w, nil)
			*result = copyResult{h.Get("ETag"), xmlTime(time.Now()), checksumsOf(body.Checksum())}
			return err
		})
	})
}

// setHeaders sets the headers of a put with these attributes.
func (a *attributes) setHeaders(h http.Header) {
	described := http.Header{"Content-Type": {cmp.Or(string(a.contentType), "application/octet-stream")}}
	metaheader.WriteCaching(described, &a.metadata)
	metaheader.Write(described, &a.metadata, userPrefix)
	for name, values := range described {
		h.Set(name, values[0])
	}
}
