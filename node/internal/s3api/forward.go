package s3api

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/s3api/payload"
	"github.com/elcache/elcache/store"
)

// With origin_writes, each write becomes one request to the origin, which also keeps the
// multipart uploads. Only the headers and parameters that the operation is known to take are
// passed on. The node writes its own answer, because the origin's names the origin's bucket and keys.

// forwards reports whether the writes to k go on to an origin.
func (x *request) forwards(k store.Key) bool { return x.Coordinator.WritesThrough(k.Pool()) }

// originWrite returns the request to send to the origin. The caller adds the body.
func (x *request) originWrite(k store.Key) *coordinator.OriginWrite {
	w := &coordinator.OriginWrite{Method: x.r.Method, Key: k, Query: url.Values{}, Header: x.headersIn(^ignoredHeaders)}
	w.Header.Del(copySourceHeader)
	for name, values := range x.query {
		if !strings.HasPrefix(name, "x-") {
			w.Query[name] = values[:1]
		}
	}
	inUpload := x.query.Has("uploadId")
	if inUpload {
		w.Changes = x.r.Method == http.MethodPost
		return w
	}
	w.Changes = x.r.Method == http.MethodPut
	for _, name := range []string{"Content-Type", "Content-Disposition", "Content-Language", "Cache-Control", "Expires"} {
		if values := x.r.Header[name]; len(values) > 0 {
			w.Header[name] = values
		}
	}
	if encoding := payload.ContentEncoding(x.r.Header); encoding != "" {
		w.Header.Set("Content-Encoding", encoding)
	}
	return w
}

// forward has the origin carry out w, and returns its refusal as an error. The answer's
// document is decoded into document, unless that is nil.
func (x *request) forward(w *coordinator.OriginWrite, document any) (http.Header, error) {
	reply, err := x.Coordinator.WriteOrigin(x.Context(), w)
	switch {
	case err != nil:
		return nil, err
	case reply.Status >= http.StatusMultipleChoices:
		return nil, refusalIn(reply)
	case document == nil:
		return reply.Header, nil
	}
	if err := xml.Unmarshal(reply.Body, document); err != nil {
		return nil, fmt.Errorf("%w: its answer to a write is malformed: %w", origin.ErrFailed, err)
	}
	return reply.Header, nil
}

func refusalIn(reply *coordinator.OriginReply) error {
	var e errorBody
	if xml.Unmarshal(reply.Body, &e) != nil || e.Code == "" {
		return fmt.Errorf("%w: it answered a write with the status %d and no error of S3's", origin.ErrFailed, reply.Status)
	}
	return errorf(reply.Status, e.Code, "%.1024s", cmp.Or(e.Message, "the origin refused the write"))
}

// setBody makes body that of w. The origin gets its checksum too, so that it keeps it.
func setBody(w *coordinator.OriginWrite, body *payload.Reader) {
	w.Body, w.Size = body, body.Size()
	w.Header.Del(algorithmHeader)
	if a := body.LateChecksum(); a != payload.None {
		w.TrailerName, w.Trailer = a.Header(), func() string { return body.Checksum().String() }
	}
}

// forwardUpload answers PutObject and UploadPart.
func (x *request) forwardUpload(k store.Key, body *payload.Reader) error {
	w := x.originWrite(k)
	setBody(w, body)
	if sum := x.r.Header.Get("Content-Md5"); sum != "" {
		w.Header.Set("Content-Md5", sum)
	}
	h, err := x.forward(w, nil)
	if err != nil {
		return err
	}
	if w.Changes {
		x.Requests.Wrote(k.Pool().Index(), body.Size(), x.Start)
	} else {
		x.Requests.Received(k.Pool().Index(), body.Size())
	}
	x.acknowledge(h.Get("ETag"), body.Checksum())
	return nil
}
