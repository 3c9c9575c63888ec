package origin

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/elcache/elcache/node/internal/hub"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/wire"
)

// A model hub's files are objects like any other. Its other answers are documents: objects
// without a length or a validator, whose metadata is a hub.Summary. A refusal is a document
// too, since clients need its error code, also while the hub is down.

// KindHuggingFace is the Options.Kind of a Hugging Face Hub.
const KindHuggingFace = "huggingface"

// IsHub reports whether the origin is a model hub.
func (o *Origin) IsHub() bool { return o.kind == KindHuggingFace }

// HubRequest returns the request that the hub gets for the object called name. It returns false if
// the origin is no hub, or if the name is not one that may be sent to a hub.
func (o *Origin) HubRequest(name []byte) (hub.Request, bool) {
	if !o.IsHub() {
		return hub.Request{}, false
	}
	return hub.ParseName(string(name), EncodedSlash)
}

// OpenDocument is like OpenWhole, for a hub's document. hasCopy says that the caller has cached a
// successful answer. A 401 or 403 is then returned as a failure and not as a new document, so that
// the cached one is still served when the pool's token has expired.
func (o *Origin) OpenDocument(ctx context.Context, name []byte, hasCopy bool) (*Body, error) {
	b, err := o.newBody(ctx, name, Object{}, Small.Fixed)
	if err != nil {
		return nil, err
	}
	b.call.hasCopy = hasCopy
	return b.opened(b.call.retry(b.openWhole))
}

// locateObject is locate for any kind of origin. For a hub's document it also returns the request.
func (o *Origin) locateObject(name []byte) (*url.URL, *hub.Request, error) {
	request, ok := o.HubRequest(name)
	if o.IsHub() && !ok {
		return nil, nil, wire.Errorf(wire.CodeBadRequest, "a Hugging Face pool serves only a repository's files, as OWNER/NAME/resolve/REVISION/PATH, "+
			"and over HTTP its info, revision, tree, paths-info, refs and commits")
	}
	u := *o.base
	u.RawQuery = o.credentials.Load().query
	if !ok || request.Call == hub.File {
		located, err := locate(&u, string(name))
		return located, nil, err
	}
	path, query := request.URL()
	if hasDotSegment(path) {
		return nil, nil, wire.Errorf(wire.CodeBadRequest, "the revision or the path has a segment . or ..")
	}
	u.RawPath = strings.TrimSuffix(u.EscapedPath(), "/") + "/" + path
	u.Path, _ = url.PathUnescape(u.RawPath) // both parts have just been encoded
	u.RawQuery = strings.Trim(u.RawQuery+"&"+query, "&")
	return &u, &request, nil
}

// askHub returns the call's document, as a 200.
func (c *call) askHub() (*reply, error) {
	method, header := http.MethodGet, http.Header{"Accept": {"application/json"}}
	switch c.document.Call {
	case hub.FileInfo:
		method, header = http.MethodHead, nil
	case hub.PathsInfo:
		method = http.MethodPost
		header.Set("Content-Type", "application/json")
	}
	r, err := c.sendTo(target{c.url, true}, method, header)
	if err != nil {
		return nil, err
	}
	if err := c.makeDocument(r); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

// describesFile reports whether r says all that a FileInfo needs, so that its redirect, to
// where the bytes are, is not to be followed.
func (c *call) describesFile(r *reply) bool {
	return c.document != nil && c.document.Call == hub.FileInfo && r.Header.Get(hub.HeaderLinkedETag) != ""
}

// setBody gives req the body that the call posts, if any.
func (c *call) setBody(req *http.Request) {
	if c.document == nil || req.Method != http.MethodPost {
		return
	}
	body := c.document.Body()
	req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
}

// makeDocument turns the hub's reply into that of a document.
func (c *call) makeDocument(r *reply) error {
	status, call := r.StatusCode, c.document.Call
	denied := status == http.StatusUnauthorized || status == http.StatusForbidden
	switch {
	case denied && c.hasCopy:
		return failed("it answered %d %s", status, http.StatusText(status))
	case status != http.StatusOK && !hub.IsRefusal(status) && (status >= http.StatusBadRequest || !c.describesFile(r)):
		return statusError(r.Response)
	}
	summary, err := hub.Summarize(call, status, r.Header)
	if err != nil {
		return failed("%v", err)
	}
	raw := r.Body
	var body io.Reader = http.NoBody
	length := int64(0)
	switch {
	case summary.Refusal != 0:
		r.discardBody()
	case call == hub.FileInfo && summary.ETag == "":
		return failed("%v: it gives a file no ETag", hub.ErrMalformed)
	case call == hub.Commit:
		summary.Commit, err = hub.NewFilter(r).Commit()
	case call != hub.FileInfo:
		body, length, r.TransferEncoding = documentReader{hub.NewFilter(raw)}, -1, []string{"chunked"}
	}
	if _, broken := errors.AsType[*failure](err); broken {
		return err
	}
	m := wire.Metadata{User: summary.Entries()}
	if err := errors.Join(err, m.Check()); err != nil {
		return failed("its answer cannot be used: %v", err)
	}
	r.StatusCode, r.ContentLength, r.Header = http.StatusOK, length, http.Header{"Content-Type": {"application/json"}}
	metaheader.Write(r.Header, &m, metaheader.UserPrefix)
	r.Body = struct {
		io.Reader
		io.Closer
	}{body, raw}
	return nil
}

// documentReader marks malformed JSON as a permanent failure. Otherwise it would look like a broken
// connection, and be retried.
type documentReader struct{ *hub.Filter }

func (d documentReader) Read(p []byte) (int, error) {
	n, err := d.Filter.Read(p)
	if errors.Is(err, hub.ErrMalformed) {
		return n, failed("%v", err)
	}
	return n, err
}
