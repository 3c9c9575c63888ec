package s3api

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"os"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func invalidRequest(format string, args ...any) error {
	return errorf(http.StatusBadRequest, "InvalidRequest", format, args...)
}

// attributes is what an object has beside its bytes.
type attributes struct {
	contentType []byte
	metadata    wire.Metadata
}

// parseAttributes reads those of an object that the cache itself is to keep.
func (x *request) parseAttributes() (attributes, error) {
	h := x.r.Header
	a := attributes{[]byte(h.Get("Content-Type")), metaheader.Read(h, userPrefix)}
	a.metadata.ContentEncoding = payload.ContentEncoding(h)
	size := 0
	for name, value := range a.metadata.User {
		size += len(name) + len(value)
	}
	if size > wire.MaxUserMetadata {
		return a, errorf(http.StatusBadRequest, "MetadataTooLarge", "the x-amz-meta- headers have %d bytes, over the limit of %d", size, wire.MaxUserMetadata)
	}
	return a, cmp.Or(wire.CheckContentType(a.contentType), a.metadata.Check())
}

func md5Tag(sum []byte) string { return `"` + hex.EncodeToString(sum) + `"` }

// clientBody gives S3's codes to the failures of a client's connection.
type clientBody struct{ io.Reader }

func (b clientBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	switch {
	case err == nil || err == io.EOF:
		return n, err
	case errors.Is(err, os.ErrDeadlineExceeded):
		return n, errorf(http.StatusBadRequest, "RequestTimeout", "no byte of the body came within limits.stall_timeout")
	}
	return n, errorf(http.StatusBadRequest, "IncompleteBody", "the body broke off: %v", err)
}

// openBody returns the request's body, to be checked against the given headers.
func (x *request) openBody(h http.Header, algorithm payload.Algorithm, wantMD5 bool) (*payload.Reader, error) {
	q := payload.Request{
		Header: h, Body: clientBody{x.RawBody()}, Length: x.r.ContentLength, Hash: x.r.Header.Get("X-Amz-Content-Sha256"),
		Algorithm: algorithm, WantMD5: wantMD5,
	}
	if s := x.seed; s != nil {
		q.Signer = &payload.Signer{Key: s.Key, Date: s.Time, Scope: s.Scope, Seed: s.Signature}
	}
	return payload.NewReader(q)
}

// openObjectBody is openBody for the bytes of an object or a part.
func (x *request) openObjectBody(k store.Key, algorithm payload.Algorithm) (*payload.Reader, error) {
	// The JavaScript SDK presigns a put with the checksum of no bytes, since it has none yet.
	if x.r.URL.RawQuery != "" && x.r.URL.Query().Get("x-amz-checksum-crc32") == "AAAAAA==" {
		x.r.Header.Del(payload.CRC32.Header())
	}
	body, err := x.openBody(x.r.Header, algorithm, !x.forwards(k))
	if err == nil && body.Size() < 0 {
		err = errorf(http.StatusLengthRequired, "MissingContentLength", "an upload needs a Content-Length, or in aws-chunked an x-amz-decoded-content-length")
	}
	return body, err
}

func (x *request) putObject(k store.Key) error {
	algorithm, err := payload.ParseAlgorithm(x.r.Header.Get(algorithmHeader))
	if err != nil {
		return err
	}
	body, err := x.openObjectBody(k, algorithm)
	if err != nil {
		return err
	}
	if x.forwards(k) {
		return x.forwardUpload(k, body)
	}
	a, err := x.parseAttributes()
	if err != nil {
		return err
	}
	// A put that is going to fail should do so before its chunks evict other values, or before a
	// client that waits for 100 Continue sends its body. A small body has no chunks.
	if body.Size() > wire.BlockSize || x.r.Header.Get("Expect") != "" {
		if err := x.precheck(k, uint64(body.Size())); err != nil {
			return err
		}
	}
	d, err := x.receive(k, body)
	if err != nil {
		return err
	}
	a.metadata.ETag = md5Tag(body.MD5())
	version, err := x.commit(k, &a, d)
	if err != nil {
		return err
	}
	x.Requests.Wrote(k.Pool().Index(), body.Size(), x.Start)
	x.acknowledge(etagOf(version, &a.metadata), body.Checksum())
	return nil
}

func (x *request) acknowledge(etag string, checksum payload.Checksum) {
	x.Set("ETag", etag)
	if checksum.Algorithm != payload.None {
		x.Set(checksum.Algorithm.Header(), checksum.String())
	}
	x.w.WriteHeader(http.StatusOK)
}

// receive is like upload, for the request's own body. A body of up to one block is kept on the heap
// and not in a chunk, so receive first reserves memory for it.
func (x *request) receive(k store.Key, body *payload.Reader) (*wire.Descriptor, error) {
	if body.Size() <= wire.BlockSize {
		if err := x.Reservation.Await(x.Context(), x.Coordinator.Footprint(int(body.Size()))); err != nil {
			return nil, err
		}
	}
	return x.upload(k, body)
}

// upload puts a body's chunks in place. Nothing changes for readers yet.
func (x *request) upload(k store.Key, body *payload.Reader) (*wire.Descriptor, error) {
	d, err := x.Coordinator.Upload(x.Context(), k.Pool(), wire.WriteDefault, body, body.Size(), x.Shed)
	if err != nil {
		return nil, err
	}
	x.Reservation.Set(x.Coordinator.Footprint(len(d.IDs) + len(d.Tail)))
	return d, body.Finish()
}

// precheck returns the error of a put that would fail now, before its bytes evict others.
func (x *request) precheck(k store.Key, size uint64) error {
	return x.conditionally(k, x.r.Header, func(conditions wire.Extras) error {
		return x.Coordinator.Precheck(x.Context(), k, &wire.Put{Key: k.Bytes(), Extras: conditions}, size)
	})
}

// commit makes d the current version of the object, if the request's conditions hold. Members of
// the first release cannot store metadata, which includes the ETag. While the cluster has one,
// commit clears the ETag in a and tries again, so that a put without other metadata still works.
func (x *request) commit(k store.Key, a *attributes, d *wire.Descriptor) (version uint64, err error) {
	put := func(extras wire.Extras) error {
		extras.ContentType, extras.Metadata = a.contentType, a.metadata.Append(nil)
		reply, err := x.Coordinator.Put(x.Context(), k, &wire.Put{Key: k.Bytes(), Extras: extras}, d)
		version = reply.Version
		return err
	}
	err = x.conditionally(k, x.r.Header, put)
	if errors.Is(err, wire.ReasonOldMember) {
		a.metadata.ETag = ""
		err = x.conditionally(k, x.r.Header, put)
	}
	return version, err
}

// conditionally calls write under the conditions in h. S3's conditions name ETags and the
// coordinator's name versions. So for If-Match, it reads the current version, compares its ETag,
// and makes the write conditional on that version.
func (x *request) conditionally(k store.Key, h http.Header, write func(wire.Extras) error) error {
	switch {
	case len(h["If-None-Match"]) > 0:
		return write(wire.Extras{IfNoneMatch: []uint64{wire.AnyVersion}})
	case len(h["If-Match"]) == 0:
		return write(wire.Extras{})
	}
	const tries = 4 // a retry gets as far as write only if a new version has the same ETag
	for range tries {
		d, err := x.Coordinator.Current(x.Context(), k)
		if err != nil {
			return err
		}
		var m wire.Metadata
		if err := metaheader.ParseStored(&m, d.Metadata); err != nil {
			return err
		}
		if !hasTag(h["If-Match"], etagOf(d.Version, &m), false) {
			return coordinator.ErrCondition
		}
		if err := write(wire.Extras{IfMatch: []uint64{d.Version}}); !coordinator.FailedCondition(err) {
			return err
		}
	}
	return errorf(http.StatusConflict, "ConditionalRequestConflict", "the object keeps being replaced: try again")
}
