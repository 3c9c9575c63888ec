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
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// answer is what a read's headers ask for, given the value.
type answer struct {
	status int
	ranges []wire.Range // for a 206
	err    error        // for a 412 or 416
}

// decide follows RFC 9110, 13.2.2. Values have no modification date, so the
// conditions on dates do not apply.
func decide(h http.Header, c *wire.Extras, d *wire.Descriptor) answer {
	if match := (wire.Extras{IfMatch: c.IfMatch}); !match.Allows(d.Version) {
		return answer{err: coordinator.ErrCondition}
	}
	if !c.Allows(d.Version) {
		return answer{status: http.StatusNotModified}
	}
	field, ifRange := h.Get("Range"), h.Get("If-Range")
	if field == "" || (ifRange != "" && ifRange != etag(d.Version)) {
		return answer{status: http.StatusOK}
	}
	ranges, err := parseRanges(field, d.Size)
	if len(ranges) == 0 {
		return answer{status: http.StatusOK, err: err}
	}
	return answer{status: http.StatusPartialContent, ranges: ranges}
}

func (x *exchange) get(k store.Key) error {
	conditions, err := conditionsOf(x.r.Header)
	if err != nil {
		return err
	}
	if x.r.ContentLength != 0 { // or net/http would wait for that body with the value pinned
		x.w.Header().Set("Connection", "close")
	}
	g := &wire.Get{Key: k.Bytes()}
	if g.NoPromote, err = x.noPromote(); err != nil {
		return err
	}
	want := coordinator.WantBytes
	if x.r.Method == http.MethodHead {
		want, g.NoPromote = coordinator.WantPresence, true
	}
	// The size is not known yet. If this guess is wrong, the reader looks up again.
	if guess, _ := parseRanges(x.r.Header.Get("Range"), wire.MaxValue); len(guess) == 1 {
		g.Range = guess[0]
	}
	var a answer
	v, err := x.Coordinator.GetWithin(x.conn.ctx, &x.held, k, g, func(d *wire.Descriptor) (wire.Range, coordinator.Want) {
		switch a = decide(x.r.Header, &conditions, d); {
		case a.err != nil || a.status == http.StatusNotModified:
			return wire.Range{}, coordinator.WantDescriptor
		case len(a.ranges) > 0:
			return a.ranges[0], want
		}
		return wire.Range{}, want
	})
	if x.requests.Read(k.Pool().Index(), v.First, x.start, cmp.Or(err, a.err)); err != nil {
		return err
	}
	defer v.Advance(0)
	d, h := v.Descriptor(), x.w.Header()
	describe(h, d, v.First)
	if wire.CodeOf(a.err) == wire.CodePastEnd {
		h.Set("Content-Range", "bytes */"+strconv.FormatUint(d.Size, 10))
	}
	switch {
	case a.err != nil:
		return a.err
	case a.status == http.StatusNotModified:
		x.w.WriteHeader(a.status)
	case len(a.ranges) > 1:
		x.sendParts(k.Pool(), v.Reader, a.ranges)
	default:
		if a.status == http.StatusPartialContent {
			h.Set("Content-Range", contentRange(a.ranges[0], d.Size))
		}
		h["Content-Type"] = []string{contentType(d)}
		h["Content-Length"] = []string{strconv.FormatUint(v.Remaining().Length, 10)}
		x.w.WriteHeader(a.status)
		x.sendRange(k.Pool(), v.Reader)
	}
	return nil
}

func (x *exchange) noPromote() (bool, error) {
	field := x.r.Header.Get("X-Elcache-No-Promote")
	set, err := strconv.ParseBool(cmp.Or(strings.ToLower(field), "false"))
	if err != nil {
		return false, wire.Errorf(wire.CodeBadRequest, "X-ElCache-No-Promote is %q, not true or false", field)
	}
	return set, nil
}

// describe sets the headers that every answer about a value has. They are spelled
// as documented, and not as net/http would.
func describe(h http.Header, d *wire.Descriptor, tier wire.Tier) {
	h["ETag"] = []string{etag(d.Version)}
	h["Accept-Ranges"] = []string{"bytes"}
	h["X-ElCache-Tier"] = []string{tier.String()}
	h["X-ElCache-Size"] = []string{strconv.FormatUint(d.Size, 10)}
	h["X-ElCache-Chunks"] = []string{strconv.Itoa(wire.Chunks(d.Chunked))}
	h["X-ElCache-Flags"] = []string{strconv.FormatUint(uint64(d.Flags), 10)}
	if d.Expiry != 0 {
		h["X-ElCache-TTL"] = []string{strconv.FormatInt(max((d.Expiry-time.Now().UnixMilli()+999)/1000, 1), 10)}
	}
	// Stored HTML gets an origin of its own, and runs no script.
	h["Content-Security-Policy"] = []string{"sandbox"}
}

func contentType(d *wire.Descriptor) string {
	return cmp.Or(string(d.ContentType), "application/octet-stream")
}

func contentRange(r wire.Range, size uint64) string {
	return fmt.Sprintf("bytes %d-%d/%d", r.Offset, r.Offset+r.Length-1, size)
}

// sendRange sends the rest of src's range. If that fails the connection is broken
// off, so that a short body cannot pass for a whole one.
func (x *exchange) sendRange(pool *store.Pool, src *store.Reader) {
	// Counted in steps, a long download shows as a rate, and a dropped one as its part.
	for x.r.Method != http.MethodHead && src.Remaining().Length > 0 {
		step := int64(min(src.Remaining().Length, wire.ChunkSize))
		x.requests.Sent(pool.Index(), step)
		if err := x.copyRange(src, step); err != nil {
			x.Logger.Debug("a response broke off", "error", err)
			panic(http.ErrAbortHandler)
		}
	}
}

func (x *exchange) copyRange(src *store.Reader, length int64) error {
	if x.TLS != nil {
		_, err := io.CopyN(x.w, src.Stream(x.conn.ctx), length)
		return err
	}
	x.conn.corked = true
	err := http.NewResponseController(x.w).Flush()
	if x.conn.corked = false; err != nil {
		return err
	}
	n, err := x.conn.sendValue(x.conn.ctx, src, length)
	if err == nil {
		_, err = io.Copy(x.w, sent(n))
	}
	return err
}

// sendParts answers with multipart/byteranges.
func (x *exchange) sendParts(pool *store.Pool, src *store.Reader, ranges []wire.Range) {
	d, boundary := src.Descriptor(), rand.Text()
	lead := func(r wire.Range) string {
		return fmt.Sprintf("\r\n--%s\r\nContent-Type: %s\r\nContent-Range: %s\r\n\r\n", boundary, contentType(d), contentRange(r, d.Size))
	}
	end := "\r\n--" + boundary + "--\r\n"
	length := uint64(len(end))
	for _, r := range ranges {
		length += uint64(len(lead(r))) + r.Length
	}
	x.w.Header().Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	x.w.Header().Set("Content-Length", strconv.FormatUint(length, 10))
	x.w.WriteHeader(http.StatusPartialContent)
	for _, r := range ranges {
		if src.Select(r) != nil {
			panic(http.ErrAbortHandler) // cannot be: the ranges are within the size
		}
		_, _ = io.WriteString(x.w, lead(r)) // a failure shows in the next write
		x.sendRange(pool, src)
	}
	_, _ = io.WriteString(x.w, end)
}

// checked is the body of an answer to ?check.
type checked struct {
	Version     string        `json:"version"`
	Size        uint64        `json:"size"`
	Chunks      uint32        `json:"chunks"`
	ContentType string        `json:"content_type,omitempty"`
	Flags       uint32        `json:"flags"`
	Expires     time.Time     `json:"expires,omitzero"`
	Spans       []checkedSpan `json:"ranges"`
	More        bool          `json:"more,omitempty"`
}

type checkedSpan struct {
	Offset uint64 `json:"offset"`
	Length uint64 `json:"length"`
	Tier   string `json:"tier"`
	Dirty  bool   `json:"dirty"`
}

func (x *exchange) check(k store.Key) error {
	g := &wire.Get{Key: k.Bytes()}
	if field := x.r.Header.Get("Range"); field != "" {
		head, err := x.Coordinator.Check(x.conn.ctx, k, &wire.Get{Key: g.Key, Brief: true})
		if err != nil {
			return err
		}
		ranges, err := parseRanges(field, head.Size)
		if err != nil {
			return err
		}
		if len(ranges) == 1 {
			g.Range = ranges[0]
		}
	}
	reply, err := x.Coordinator.Check(x.conn.ctx, k, g)
	if err != nil {
		return err
	}
	c := &checked{
		Version: strconv.FormatUint(reply.Version, 10), Size: reply.Size, Chunks: reply.Chunks, ContentType: string(reply.ContentType),
		Flags: reply.Flags, Spans: []checkedSpan{}, More: reply.More,
	}
	if reply.Expiry != 0 {
		c.Expires = time.UnixMilli(reply.Expiry).UTC()
	}
	for _, s := range reply.Spans {
		c.Spans = append(c.Spans, checkedSpan{s.Offset, s.Length, s.Tier.String(), s.Dirty})
	}
	writeJSON(x, c)
	return nil
}
