package s3api

import (
	"cmp"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// userPrefix starts the headers of the user's metadata. boto3 keeps the case that it gets.
const userPrefix = "x-amz-meta-"

// overridePrefix starts the parameters that replace a header of the response.
const overridePrefix = "response-"

// selection is what a read's headers ask for, given the object.
type selection struct {
	metadata wire.Metadata
	etag     string
	modified httpserver.Modified
	status   int
	span     wire.Range // for a 206
	err      error
}

// getObject answers GetObject and HeadObject.
func (x *request) getObject() error {
	k, err := x.locate(x.bucket, x.name, wire.AccessRead)
	if err != nil {
		return err
	}
	if err := x.checkGetQuery(); err != nil {
		return err
	}
	// To reuse the connection, net/http would first wait for the request's body, and the value
	// would stay pinned for as long as the client chose.
	if x.r.ContentLength != 0 {
		x.Set("Connection", "close")
	}
	v, s, err := x.openSelected(k)
	x.Requests.Read(k.Pool().Index(), v.First, x.Start, cmp.Or(err, s.err))
	if err != nil {
		return err
	}
	defer v.Release()
	d := v.Descriptor()
	if errors.Is(s.err, wire.CodePastEnd) {
		x.Set("Content-Range", "bytes */"+strconv.FormatUint(d.Size, 10))
	}
	if s.err != nil {
		return s.err
	}
	x.ChargeMetadata(len(s.metadata.User), len(d.Metadata))
	x.describe(v, &s)
	x.w.WriteHeader(s.status)
	if s.status != http.StatusNotModified {
		x.SendRange(k.Pool(), v.Reader)
	}
	return nil
}

func (x *request) checkGetQuery() error {
	err := x.acceptQuery("partNumber", "response-cache-control", "response-content-disposition", "response-content-encoding",
		"response-content-language", "response-content-type", "response-expires")
	if err != nil {
		return err
	}
	for name, values := range x.query {
		if strings.HasPrefix(name, overridePrefix) && strings.ContainsFunc(values[0], unicode.IsControl) {
			return invalidArgument("?%s holds a control character, which a header cannot carry", name)
		}
	}
	if !x.query.Has("partNumber") {
		return nil
	}
	switch number, err := strconv.Atoi(x.query.Get("partNumber")); {
	case err != nil || number < 1 || number > maxParts:
		return invalidArgument("?partNumber is %.40q, not a number from 1 to 10000", x.query.Get("partNumber"))
	case x.r.Header.Get("Range") != "":
		return invalidRequest("a request cannot have both a Range and ?partNumber")
	}
	return nil
}

// openSelected opens the part of an object that the request asks for.
func (x *request) openSelected(k store.Key) (v coordinator.Value, s selection, err error) {
	g := &wire.Get{Key: k.Bytes(), Range: httpserver.GuessRange(x.r.Header)}
	want := coordinator.WantBytes
	choose := func(d *wire.Descriptor) (wire.Range, coordinator.Want) {
		s = x.selectFrom(d)
		if s.err != nil || s.status == http.StatusNotModified {
			return wire.Range{}, coordinator.WantDescriptor
		}
		return s.span, want
	}
	if x.r.Method == http.MethodHead {
		want = coordinator.WantPresence
		v, err = x.Coordinator.Head(x.Context(), &x.Reservation, k, g, choose)
	} else {
		v, err = x.Coordinator.GetRecycled(x.Context(), &x.Reservation, k, g, choose)
	}
	return v, s, err
}

// selectFrom applies the request's conditions and range to the object that d describes.
func (x *request) selectFrom(d *wire.Descriptor) (s selection) {
	s.err = metaheader.ParseStored(&s.metadata, d.Metadata)
	if s.err != nil {
		return s
	}
	h := x.r.Header
	s.etag, s.modified = etagOf(d.Version, &s.metadata), httpserver.Modified{At: s.metadata.LastModified(d.Version)}
	s.status = s.modified.Status(h, hasTag(h["If-Match"], s.etag, false), hasTag(h["If-None-Match"], s.etag, true))
	if s.status == http.StatusPreconditionFailed {
		s.err = coordinator.ErrCondition
	}
	if s.status != http.StatusOK {
		return s
	}
	if x.query.Has("partNumber") {
		s.span, s.err = selectPart(x.query.Get("partNumber"), d.Size)
	} else {
		s.span, s.err = selectRange(s.modified.Range(h, s.etag), d.Size)
	}
	if s.span.Length > 0 {
		s.status = http.StatusPartialContent
	}
	return s
}

// selectRange returns what a Range header asks for, or no range for the whole object.
// Unlike the HTTP port, S3 ignores a header that is malformed or has several ranges.
func selectRange(field string, size uint64) (wire.Range, error) {
	if strings.Contains(field, ",") {
		return wire.Range{}, nil
	}
	ranges, err := httpserver.ParseRanges(field, max(size, 1))
	switch {
	case errors.Is(err, httpserver.ErrRangeSyntax) || (err == nil && len(ranges) == 0):
		return wire.Range{}, nil
	case size == 0 && err == nil && strings.Contains(field, "=-"): // its last bytes are all of it
		return wire.Range{}, nil
	case size == 0:
		return wire.Range{}, wire.Errorf(wire.CodePastEnd, "an empty object has no range")
	case err != nil:
		return wire.Range{}, err
	}
	return ranges[0], nil
}

// selectPart serves the clients that download by parts. The cache does not keep the parts
// of an upload apart, so every object is one part, and the response says so.
func selectPart(number string, size uint64) (wire.Range, error) {
	if number != "1" {
		return wire.Range{}, errorf(http.StatusRequestedRangeNotSatisfiable, "InvalidPartNumber", "the object is served as one part")
	}
	return wire.Range{Length: size}, nil
}

// describe sets the headers of a 200, 206 or 304.
func (x *request) describe(v coordinator.Value, s *selection) {
	d := v.Descriptor()
	x.Set("ETag", s.etag)
	x.Set("Last-Modified", x.dateOf(s.modified).Format(http.TimeFormat))
	x.Set("X-ElCache-Tier", v.First.String())
	metaheader.WriteCaching(x.w.Header(), &s.metadata)
	if s.status == http.StatusNotModified {
		return
	}
	x.Sandbox()
	x.Set("Accept-Ranges", "bytes")
	x.Set("Content-Type", httpserver.ContentType(d))
	x.Set("Content-Length", strconv.FormatUint(v.Remaining().Length, 10))
	if s.status == http.StatusPartialContent {
		x.Set("Content-Range", httpserver.ContentRange(s.span, d.Size))
	}
	if x.query.Has("partNumber") {
		x.Set("x-amz-mp-parts-count", "1")
	}
	metaheader.Write(x.w.Header(), &s.metadata, userPrefix)
	for name, values := range x.query {
		header, overrides := strings.CutPrefix(name, overridePrefix)
		if overrides && values[0] != "" {
			x.w.Header().Set(header, values[0])
		}
	}
}

// dateOf returns the date that an object shows. Clients need one, so a value from before
// dates were kept gets the start of Unix time.
func (x *request) dateOf(m httpserver.Modified) time.Time {
	if m.At.IsZero() {
		return time.Unix(0, 0).UTC()
	}
	return m.Shown(x.Start, x.Coordinator.Cluster.Solo())
}
