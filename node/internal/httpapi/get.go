package httpapi

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// readPlan is how a read is to be answered, given its headers and the value's descriptor.
type readPlan struct {
	status int
	ranges []wire.Range // for a 206
	err    error        // for a 412 or 416
}

// planRead evaluates the conditions and the range, in the order of RFC 9110, 13.2.2.
func planRead(h http.Header, c *wire.Extras, d *wire.Descriptor, at httpserver.Modified) readPlan {
	match, noneMatch := wire.Extras{IfMatch: c.IfMatch}, wire.Extras{IfNoneMatch: c.IfNoneMatch}
	switch at.Status(h, match.Allows(d.Version), !noneMatch.Allows(d.Version)) {
	case http.StatusPreconditionFailed:
		return readPlan{err: coordinator.ErrCondition}
	case http.StatusNotModified:
		return readPlan{status: http.StatusNotModified}
	}
	if len(h["Range"]) == 0 {
		return readPlan{status: http.StatusOK}
	}
	field := at.Range(h, etag(d.Version))
	ranges, err := httpserver.ParseRanges(field, d.Size)
	if len(ranges) == 0 {
		return readPlan{status: http.StatusOK, err: err}
	}
	return readPlan{status: http.StatusPartialContent, ranges: ranges}
}

func (x *exchange) get(k store.Key) error {
	conditions, err := conditionsOf(x.r.Header)
	if err != nil {
		return err
	}
	if x.r.ContentLength != 0 { // or net/http would wait for that body with the value pinned
		x.w.Header().Set("Connection", "close")
	}
	g := &wire.Get{Key: k.Bytes(), Range: httpserver.GuessRange(x.r.Header)}
	g.NoPromote, err = x.noPromote()
	if err != nil {
		return err
	}
	want := coordinator.WantBytes
	if x.r.Method == http.MethodHead {
		want = coordinator.WantPresence
	}
	var plan readPlan
	var m wire.Metadata
	v, stream, err := x.open(k, g, func(d *wire.Descriptor) (wire.Range, coordinator.Want) {
		plan = readPlan{err: metaheader.ParseStored(&m, d.Metadata)}
		if plan.err == nil {
			plan = planRead(x.r.Header, &conditions, d, httpserver.Modified{At: m.LastModified(d.Version)})
		}
		switch {
		case plan.err != nil || plan.status == http.StatusNotModified:
			return wire.Range{}, coordinator.WantDescriptor
		case len(plan.ranges) > 0:
			return plan.ranges[0], want
		}
		return wire.Range{}, want
	})
	x.Requests.Read(k.Pool().Index(), v.First, x.Start, cmp.Or(err, plan.err))
	if err != nil {
		return err
	}
	if stream != nil {
		return x.sendStream(k.Pool(), stream)
	}
	defer v.Release()
	d := v.Descriptor()
	x.describe(d, v.First)
	if wire.CodeOf(plan.err) == wire.CodePastEnd {
		x.Set("Content-Range", "bytes */"+strconv.FormatUint(d.Size, 10))
	}
	if plan.err != nil {
		return plan.err
	}
	x.ChargeMetadata(len(m.User), len(d.Metadata))
	x.describeFreshness(&m, d.Version)
	switch {
	case plan.status == http.StatusNotModified:
		x.w.WriteHeader(plan.status)
	case len(plan.ranges) > 1:
		x.sendParts(k.Pool(), v.Reader, plan.ranges, m)
	default:
		if plan.status == http.StatusPartialContent {
			x.Set("Content-Range", httpserver.ContentRange(plan.ranges[0], d.Size))
		}
		if len(d.Metadata) > 0 { // asking for the map makes the response slower
			metaheader.Write(x.w.Header(), &m, metaheader.UserPrefix)
		}
		x.Set("Content-Type", httpserver.ContentType(d))
		x.Set("Content-Length", strconv.FormatUint(v.Remaining().Length, 10))
		x.w.WriteHeader(plan.status)
		x.SendRange(k.Pool(), v.Reader)
	}
	return nil
}

// open starts the read. It calls each method directly, because a call through a method value would
// move all that choose captures to the heap.
func (x *exchange) open(k store.Key, g *wire.Get, choose coordinator.Choose) (v coordinator.Value, _ *coordinator.Stream, err error) {
	switch {
	case x.r.Method == http.MethodHead:
		v, err = x.Coordinator.Head(x.Context(), &x.Reservation, k, g, choose)
	case x.Coordinator.HasOrigin(k.Pool()) && x.takesStream():
		return x.Coordinator.GetOrStream(x.Context(), &x.Reservation, k, g, choose)
	default:
		v, err = x.Coordinator.GetRecycled(x.Context(), &x.Reservation, k, g, choose)
	}
	return v, nil, err
}

func (x *exchange) noPromote() (bool, error) {
	fields := x.r.Header["X-Elcache-No-Promote"]
	if len(fields) == 0 {
		return false, nil
	}
	field := fields[0]
	set, err := strconv.ParseBool(cmp.Or(strings.ToLower(field), "false"))
	if err != nil {
		return false, wire.Errorf(wire.CodeBadRequest, "X-ElCache-No-Promote is %q, not true or false", field)
	}
	return set, nil
}

// describe sets the headers that every answer about a value has. They are spelled
// as documented, and not as net/http would.
func (x *exchange) describe(d *wire.Descriptor, tier wire.Tier) {
	x.Set("ETag", etag(d.Version))
	x.Set("Accept-Ranges", "bytes")
	x.Set("X-ElCache-Tier", tier.String())
	x.Set("X-ElCache-Size", strconv.FormatUint(d.Size, 10))
	x.Set("X-ElCache-Chunks", strconv.Itoa(wire.Chunks(d.Chunked)))
	x.Set("X-ElCache-Flags", strconv.FormatUint(uint64(d.Flags), 10))
	if d.Expiry != 0 {
		x.Set("X-ElCache-TTL", strconv.FormatInt(max((d.Expiry-time.Now().UnixMilli()+999)/1000, 1), 10))
	}
	x.Sandbox()
}

// describeFreshness sets the headers that a client's own cache goes by. An error does
// not get them, or it would be cached as the value is.
func (x *exchange) describeFreshness(m *wire.Metadata, version uint64) {
	if at := m.LastModified(version); !at.IsZero() {
		x.Set("Last-Modified", httpserver.Modified{At: at}.Header(x.Start, x.Cluster.Solo()))
	}
	if m.CacheControl != "" || m.Expires != "" {
		metaheader.WriteCaching(x.w.Header(), m)
	}
	if m.ETag != "" {
		x.Set("X-ElCache-Origin-ETag", m.ETag)
	}
}

// sendParts answers with multipart/byteranges.
func (x *exchange) sendParts(pool *store.Pool, src *store.Reader, ranges []wire.Range, m wire.Metadata) {
	d, boundary := src.Descriptor(), rand.Text()
	fields := "Content-Type: " + httpserver.ContentType(d)
	if m.ContentEncoding != "" { // it is the parts that are encoded, and not the body around them
		fields += "\r\nContent-Encoding: " + m.ContentEncoding
		m.ContentEncoding = ""
	}
	metaheader.Write(x.w.Header(), &m, metaheader.UserPrefix)
	partHeader := func(r wire.Range) string {
		return fmt.Sprintf("\r\n--%s\r\n%s\r\nContent-Range: %s\r\n\r\n", boundary, fields, httpserver.ContentRange(r, d.Size))
	}
	end := "\r\n--" + boundary + "--\r\n"
	length := uint64(len(end))
	for _, r := range ranges {
		length += uint64(len(partHeader(r))) + r.Length
	}
	x.w.Header().Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	x.w.Header().Set("Content-Length", strconv.FormatUint(length, 10))
	x.w.WriteHeader(http.StatusPartialContent)
	for _, r := range ranges {
		if src.Select(r) != nil {
			panic(http.ErrAbortHandler) // cannot be: the ranges are within the size
		}
		_, _ = io.WriteString(x.w, partHeader(r)) // a failure shows in the next write
		x.SendRange(pool, src)
	}
	_, _ = io.WriteString(x.w, end)
}
