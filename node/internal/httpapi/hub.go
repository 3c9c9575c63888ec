package httpapi

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/hub"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// A pool whose origin is a model hub answers as that hub does. A branch or a tag is first
// turned into its commit, and all else is read at the commit. So one cached answer for each
// branch follows the TTL, and the rest is shared by all revisions that name that commit.

// hubExchange is a request to such a pool.
type hubExchange struct {
	*exchange
	pool     *store.Pool
	request  hub.Request
	bodyCost int // heap that the request's body takes
}

// forHub returns nil unless the request is one that a hub's clients make.
func (x *exchange) forHub(key []byte) *hubExchange {
	pool := x.Store.Pool(key)
	if !x.Coordinator.HasHub(pool) {
		return nil
	}
	query := x.r.URL.Query()
	segments := strings.SplitN(x.r.URL.EscapedPath(), "/", strings.Count("/cache/"+pool.Prefix(), "/")+1)
	request, ok := hub.ParseURL(segments[len(segments)-1], query)
	method := x.r.Method == http.MethodGet || x.r.Method == http.MethodHead
	if request.Call == hub.PathsInfo {
		method = x.r.Method == http.MethodPost
	}
	if !ok || !method || query.Has("check") || query.Has("list") {
		return nil
	}
	return &hubExchange{exchange: x, pool: pool, request: request}
}

// refusal is the hub's own error, which is passed on.
type refusal struct{ hub.Summary }

func (r refusal) Error() string {
	return cmp.Or(r.Message, "the hub answered "+strconv.Itoa(r.Refusal)+" "+http.StatusText(r.Refusal))
}

func (x *hubExchange) serve() error {
	err := x.answer()
	refused, ok := errors.AsType[refusal](err)
	if !ok {
		return err
	}
	x.Requests.Read(x.pool.Index(), 0, x.Start, wire.CodeNotFound)
	x.setIfAny(hub.HeaderErrorCode, refused.ErrorCode)
	x.Set(hub.HeaderErrorMessage, refused.Error())
	x.Set("Cache-Control", "no-store")
	body, err := json.Marshal(map[string]string{"error": refused.Error()})
	if err == nil {
		x.Send(httpserver.Answer{Status: refused.Refusal, ContentType: "application/json", Body: string(body)})
	}
	return err
}

func (x *hubExchange) answer() error {
	if err := x.authorizeForHub(); err != nil {
		return err
	}
	queries := []string{x.request.Query}
	if x.request.Call == hub.PathsInfo {
		paths, err := x.readPaths()
		if err != nil {
			return err
		}
		queries = paths.Queries(wire.MaxKey / 2)
	}
	atCommit := x.request.Revision == "" || hub.IsCommit(x.request.Revision)
	if !atCommit {
		s, err := x.summary(hub.Request{Kind: x.request.Kind, Repo: x.request.Repo, Call: hub.Commit, Revision: x.request.Revision})
		if err != nil {
			return err
		}
		x.request.Revision = s.Commit
	}
	x.setIfAny(hub.HeaderCommit, x.request.Revision)
	if x.request.Call == hub.File {
		return x.sendFile(atCommit)
	}
	return x.sendDocuments(queries)
}

// authorizeForHub treats an unknown token as no token, because a hub's clients send their token
// for the real hub to any endpoint.
func (x *hubExchange) authorizeForHub() error {
	g, err := x.identify()
	if errors.Is(err, wire.CodeUnauthorized) {
		g, err = x.Guard.Anonymous(), nil
	}
	if err != nil {
		return err
	}
	return x.refuse(g, g.Permit(wire.AccessRead, []byte(x.pool.Prefix())))
}

const (
	maxPathsBody = 256 << 10
	// pathsCost is for each byte of that: as it came, decoded, and as queries.
	pathsCost = 16
)

func (x *hubExchange) readPaths() (hub.Paths, error) {
	size := x.r.ContentLength
	if size < 0 {
		size = maxPathsBody
	}
	tooLarge := wire.Errorf(wire.CodeTooLarge, "the body of paths-info is over the limit of %d bytes", maxPathsBody)
	if size > maxPathsBody {
		return hub.Paths{}, tooLarge
	}
	x.bodyCost = pathsCost * int(size)
	if err := x.Reservation.Await(x.Context(), x.bodyCost); err != nil {
		return hub.Paths{}, err
	}
	body, err := io.ReadAll(io.LimitReader(x.RawBody(), maxPathsBody+1))
	switch {
	case err != nil:
		return hub.Paths{}, wire.Errorf(wire.CodeBadRequest, "the request broke off: %v", err)
	case len(body) > maxPathsBody:
		return hub.Paths{}, tooLarge
	}
	return hub.ParsePaths(x.r.Header.Get("Content-Type"), body)
}

func (x *hubExchange) keyOf(r hub.Request) (store.Key, error) {
	key := []byte(x.pool.Prefix() + r.Name())
	if err := wire.CheckKey(key); err != nil {
		return store.Key{}, statusError{err, http.StatusRequestURITooLong}
	}
	if other := x.Store.Pool(key); other != x.pool {
		return store.Key{}, wire.Errorf(wire.CodeBadRequest, "the answer would be cached in the pool %q, which lies within the hub's", other.Prefix())
	}
	return x.Store.Key(key), nil
}

// document opens r's document, and picks the bytes to read by its size. A refusal is an error.
func (x *hubExchange) document(r hub.Request, pick func(size uint64) (wire.Range, coordinator.Want)) (v coordinator.Value, s hub.Summary, _ error) {
	k, err := x.keyOf(r)
	if err != nil {
		return v, s, err
	}
	var failure error
	v, err = x.Coordinator.GetWithin(x.Context(), &x.Reservation, k, &wire.Get{Key: k.Bytes()}, func(d *wire.Descriptor) (wire.Range, coordinator.Want) {
		var m wire.Metadata
		failure = metaheader.ParseStored(&m, d.Metadata)
		s = hub.SummaryIn(m.User)
		return pick(d.Size)
	})
	if err == nil { // GetWithin has reserved for the descriptor alone, so add the body again
		d := v.Descriptor()
		x.Reservation.Set(x.bodyCost + d.HeadBytes() + len(d.IDs) + len(d.Tail))
	}
	if err == nil && s.Refusal != 0 {
		failure = refusal{s}
	}
	if err == nil && failure != nil {
		v.Release()
	}
	return v, s, cmp.Or(err, failure)
}

func (x *hubExchange) summary(r hub.Request) (hub.Summary, error) {
	v, s, err := x.document(r, func(uint64) (wire.Range, coordinator.Want) { return wire.Range{}, coordinator.WantDescriptor })
	if err != nil {
		return s, err
	}
	v.Release()
	if s.Commit == "" && s.ETag == "" {
		return s, wire.Errorf(wire.CodeUnavailable, "unavailable: a hub's pool needs every member to be upgraded, and to have its origin_kind")
	}
	return s, nil
}

// sendFile serves a file at a commit, and redirects a request for a branch to its commit, as the
// hub does. So the bytes are those that the headers describe, even if the branch moves between a
// HEAD and a GET.
func (x *hubExchange) sendFile(atCommit bool) error {
	info := x.request
	info.Call = hub.FileInfo
	s, err := x.summary(info)
	if err != nil {
		return err
	}
	x.Set(hub.HeaderLinkedETag, s.ETag)
	x.setIfAny(hub.HeaderLinkedSize, s.Size)
	if !atCommit {
		x.Set("Location", x.pathOf(x.request))
		x.Set("Cache-Control", "no-store")
		x.Send(text(http.StatusTemporaryRedirect, "the file is served at its commit"))
		return nil
	}
	k, err := x.keyOf(x.request)
	if err != nil {
		return err
	}
	// JavaScript's client asks for the first byte, and wants the size here even if there is none.
	if s.IsEmptyFile() && x.r.Header.Get("Range") != "" {
		x.Set("Content-Range", "bytes */0")
	}
	return x.get(k)
}

// sendDocuments answers with the document for each query. Several are lists, and are joined.
func (x *hubExchange) sendDocuments(queries []string) error {
	if len(queries) > 1 {
		return x.sendJoined(queries)
	}
	r := x.request
	r.Query = queries[0]
	v, s, err := x.document(r, func(uint64) (wire.Range, coordinator.Want) { return wire.Range{}, coordinator.WantBytes })
	if err != nil {
		return err
	}
	defer v.Release()
	if s.Next != "" {
		x.Set("Link", "<"+x.endpoint()+x.pathOf(r)+"?"+s.Next+`>; rel="next"`)
	}
	x.Set("Content-Length", strconv.FormatUint(v.Remaining().Length, 10))
	x.beginDocument(v.First)
	x.SendRange(x.pool, v.Reader)
	return nil
}

func (x *hubExchange) beginDocument(tier wire.Tier) {
	x.Requests.Read(x.pool.Index(), tier, x.Start, nil)
	x.Set("Content-Type", "application/json")
	x.Set("Cache-Control", "no-store")
	x.Set("X-ElCache-Tier", tier.String())
	x.Sandbox()
	x.w.WriteHeader(http.StatusOK)
}

// sendJoined answers a paths-info whose paths are too many for one key.
func (x *hubExchange) sendJoined(queries []string) error {
	inBrackets := func(size uint64) (wire.Range, coordinator.Want) {
		if size <= uint64(len("[]")) {
			return wire.Range{}, coordinator.WantDescriptor
		}
		return wire.Range{Offset: 1, Length: size - 2}, coordinator.WantBytes
	}
	r, separator := x.request, ""
	for i, query := range queries {
		r.Query = query
		v, _, err := x.document(r, inBrackets)
		if err != nil && i == 0 {
			return err
		}
		if err == nil {
			if i == 0 {
				x.beginDocument(v.First)
				_, _ = io.WriteString(x.w, "[") // a failure shows in the next write
			}
			if v.Descriptor().Size > uint64(len("[]")) {
				x.Requests.Sent(x.pool.Index(), int64(v.Remaining().Length))
				_, err = io.Copy(x.w, io.MultiReader(strings.NewReader(separator), v.Stream(x.Context())))
				separator = ","
			}
			v.Release()
		}
		if err != nil {
			x.Abort(err)
		}
	}
	_, _ = io.WriteString(x.w, "]") // a failure means that the client is gone
	return nil
}

// endpoint returns the scheme and host that the client has asked. Clients take no relative Link.
func (x *hubExchange) endpoint() string {
	if x.TLS != nil || x.r.Header.Get("X-Forwarded-Proto") == "https" {
		return "https://" + x.r.Host
	}
	return "http://" + x.r.Host
}

func (x *hubExchange) pathOf(r hub.Request) string {
	path, _ := r.URL()
	return (&url.URL{Path: "/cache/" + x.pool.Prefix()}).EscapedPath() + path
}

func (x *hubExchange) setIfAny(name, value string) {
	if value != "" {
		x.Set(name, value)
	}
}
