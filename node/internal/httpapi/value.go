package httpapi

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// serveValue answers a request under /cache/.
func (x *exchange) serveValue(key []byte) error {
	key = x.keepEncodedSlashes(key)
	need := wire.AccessWrite
	switch x.r.Method {
	case methodPropfind:
		return x.propfind(key)
	case methodMkcol:
		return x.mkcol(key)
	case http.MethodGet, http.MethodHead:
		need = wire.AccessRead
	case http.MethodPut, http.MethodPost, http.MethodDelete:
	default:
		return x.notAllowed("GET, HEAD, PUT, POST, DELETE")
	}
	var query url.Values
	if x.r.URL.RawQuery != "" {
		query = x.r.URL.Query()
	}
	switch {
	case need == wire.AccessRead && query.Has("list"):
		return x.list(key, query)
	case x.r.Method == http.MethodDelete && query.Has("prefix"):
		return x.deletePrefix(key)
	}
	if err := x.authorize(need, key); err != nil {
		return err
	}
	if err := wire.CheckKey(key); err != nil {
		if len(key) > wire.MaxKey {
			return statusError{err, http.StatusRequestURITooLong}
		}
		return err
	}
	x.Requests.Hot.Record(key)
	if err := refuseS3(x.r.Header, query, need); err != nil {
		return err
	}
	switch k := x.Store.Key(key); {
	case need == wire.AccessRead && query.Has("check"):
		return x.check(k)
	case need == wire.AccessRead:
		return x.get(k)
	case x.r.Method == http.MethodDelete:
		return x.delete(k, query)
	case query.Has("append") != (x.r.Method == http.MethodPost):
		return wire.Errorf(wire.CodeBadRequest, "use PUT to replace a value, or POST with ?append to add to it")
	default:
		return x.put(k)
	}
}

// number returns the u32 in a header, or 0 if that is absent.
func (x *exchange) number(name string) (uint32, error) {
	field := x.r.Header.Get(name)
	if field == "" {
		return 0, nil
	}
	n, err := strconv.ParseUint(field, 10, 32)
	if err != nil {
		return 0, wire.Errorf(wire.CodeBadRequest, "%s is %q, not a whole number from 0 to 4294967295", name, field)
	}
	return uint32(n), nil
}

func (x *exchange) writeMode() (wire.WriteMode, error) {
	field := x.r.Header.Get("X-ElCache-Write")
	if field == "" {
		return wire.WriteDefault, nil
	}
	mode, err := wire.ParseWriteMode(field)
	if err != nil {
		return 0, wire.Errorf(wire.CodeBadRequest, "X-ElCache-Write: %v", err)
	}
	return mode, nil
}

func (x *exchange) parsePut(k store.Key) (p *wire.Put, err error) {
	h := x.r.Header
	p = &wire.Put{Key: k.Bytes(), Extend: x.r.Method == http.MethodPost}
	p.Extras, err = conditionsOf(h)
	if err != nil {
		return nil, err
	}
	if field := h.Get("X-ElCache-TTL"); field != "" {
		p.TTL, err = wire.ParseTTL(field)
		if err != nil {
			return nil, wire.Errorf(wire.CodeBadRequest, "X-ElCache-TTL is %q: %v", field, err)
		}
	}
	p.Flags, err = x.number("X-ElCache-Flags")
	if err != nil {
		return nil, err
	}
	p.Mode, err = x.writeMode()
	if err != nil {
		return nil, err
	}
	if h.Get("Content-Range") != "" { // RFC 9110, 14.5: the part must not be taken for the whole
		return nil, wire.Errorf(wire.CodeBadRequest, "a write cannot have a Content-Range")
	}
	// curl gives every POST this type unless told otherwise. An append must not change the value's
	// type because of that.
	if t := h.Get("Content-Type"); !p.Extend || t != "application/x-www-form-urlencoded" {
		p.ContentType = []byte(t)
	}
	m := metaheader.Read(h, metaheader.UserPrefix)
	if err := cmp.Or(wire.CheckContentType(p.ContentType), m.Check()); err != nil {
		return nil, err
	}
	p.Metadata = m.Append(nil)
	return p, nil
}

func (x *exchange) put(k store.Key) error {
	p, err := x.parsePut(k)
	if err != nil {
		return err
	}
	if err := x.Coordinator.Writable(k.Pool()); err != nil {
		x.w.Header().Set("Allow", "GET, HEAD, DELETE")
		return err
	}
	ctx := x.Context()
	// Check the conditions before a large body can evict anything, and before a client that waits
	// for 100 Continue sends its body. A small body evicts nothing until its put has been decided.
	small := x.r.ContentLength >= 0 && x.r.ContentLength <= wire.BlockSize
	if !small || x.r.Header.Get("Expect") != "" {
		precheck := func() error { return x.Coordinator.Precheck(ctx, k, p, uint64(max(x.r.ContentLength, 0))) }
		if err := x.ifUnmodified(k, &p.Extras, precheck); err != nil {
			return err
		}
	}
	body, size, err := x.Body(x.Coordinator.Footprint)
	if err != nil {
		return err
	}
	d, err := x.Coordinator.Upload(ctx, k.Pool(), p.Mode, body, size, x.Shed)
	if err != nil {
		return err
	}
	x.Reservation.Set(x.Coordinator.Footprint(d.HeadBytes() + len(d.IDs) + len(d.Tail)))
	var reply wire.PutReply
	err = x.ifUnmodified(k, &p.Extras, func() (err error) {
		reply, err = x.commit(k, p, d)
		return err
	})
	if err != nil {
		return err
	}
	x.Requests.Wrote(k.Pool().Index(), int64(d.Size), x.Start)
	h := x.w.Header()
	h["ETag"] = []string{etag(reply.Version)}
	h["X-ElCache-Size"] = []string{strconv.FormatUint(reply.Size, 10)}
	if p.Extend {
		x.w.WriteHeader(http.StatusNoContent)
		return nil
	}
	h["X-ElCache-Chunks"] = []string{strconv.Itoa(d.IDs.Len())}
	x.w.WriteHeader(http.StatusCreated)
	return nil
}

// commit stores the descriptor. A cluster with members of protocol 0 cannot keep metadata. Clients
// send the standard headers without being asked to, so the put is then repeated without them. The
// user's own entries were asked for, so they make it fail.
func (x *exchange) commit(k store.Key, p *wire.Put, d *wire.Descriptor) (wire.PutReply, error) {
	reply, err := x.Coordinator.Put(x.Context(), k, p, d)
	if !errors.Is(err, wire.ReasonOldMember) {
		return reply, err
	}
	if len(metaheader.Read(x.r.Header, metaheader.UserPrefix).User) > 0 {
		return reply, statusError{err, http.StatusNotImplemented}
	}
	p.Metadata = nil
	return x.Coordinator.Put(x.Context(), k, p, d)
}

func (x *exchange) delete(k store.Key, query url.Values) (err error) {
	d := &wire.Delete{Key: k.Bytes(), MemoryOnly: query.Has("tier")}
	if d.MemoryOnly && query.Get("tier") != "memory" {
		return wire.Errorf(wire.CodeBadRequest, "?tier is %q: only memory can be emptied by itself", query.Get("tier"))
	}
	if raw := x.r.URL.RawQuery; !d.MemoryOnly && strings.Contains(raw, "=memory") { // a slip must not delete the value
		return wire.Errorf(wire.CodeBadRequest, "?%s is not understood: write ?tier=memory", raw)
	}
	d.Extras, err = conditionsOf(x.r.Header)
	if err != nil {
		return err
	}
	d.Mode, err = x.writeMode()
	if err != nil {
		return err
	}
	err = x.ifUnmodified(k, &d.Extras, func() error {
		_, err := x.Coordinator.Remove(x.Context(), k, d)
		return err
	})
	if err != nil {
		return err
	}
	x.Requests.Deleted(k.Pool().Index())
	x.w.WriteHeader(http.StatusNoContent)
	return nil
}
