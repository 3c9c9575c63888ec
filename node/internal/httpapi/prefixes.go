package httpapi

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// listedKey is an entry in an answer to ?list. JSON can hold only UTF-8.
type listedKey struct {
	Key        string    `json:"key"`
	KeyBase64  []byte    `json:"key_base64,omitempty"`
	Common     bool      `json:"common,omitempty"`
	Version    uint64    `json:"version,string,omitempty"`
	Size       uint64    `json:"size"`
	Cached     uint64    `json:"cached"`
	Modified   time.Time `json:"modified,omitzero"`
	Expires    time.Time `json:"expires,omitzero"`
	Revalidate time.Time `json:"revalidate,omitzero"`
}

func timeOf(unixMilli int64) time.Time {
	if unixMilli == 0 {
		return time.Time{}
	}
	return time.UnixMilli(unixMilli).UTC()
}

// checkPrefixQuery refuses what would otherwise list or delete other keys than were meant.
func (x *exchange) checkPrefixQuery(verb string, others ...string) error {
	query, err := url.ParseQuery(x.r.URL.RawQuery)
	if err != nil {
		return wire.Errorf(wire.CodeBadRequest, "the query is malformed: %v", err)
	}
	if query.Get(verb) != "" {
		return wire.Errorf(wire.CodeBadRequest, "?%s takes no value: the prefix is the path after /cache/", verb)
	}
	for _, name := range append(others, verb) {
		query.Del(name)
	}
	for name := range query {
		return wire.Errorf(wire.CodeBadRequest, "?%s does not take the parameter %.80q", verb, name)
	}
	return nil
}

func visibleTo(g *auth.Grant) func(*store.Pool) bool {
	return func(p *store.Pool) bool { return g.Allows(wire.AccessRead, []byte(p.Prefix())) }
}

func (x *exchange) list(prefix []byte, query url.Values) error {
	g, err := x.authorizeWith(func(g *auth.Grant) error { return g.PermitAny(wire.AccessRead, prefix) })
	if err != nil {
		return err
	}
	if err := x.checkPrefixQuery("list", "after", "delimiter", "limit"); err != nil {
		return err
	}
	q := wire.Keys{CountCached: true, Limit: coordinator.MaxKeyPage, Prefix: string(prefix), After: query.Get("after"), Delimiter: query.Get("delimiter")}
	if query.Has("limit") {
		limit, err := strconv.ParseUint(query.Get("limit"), 10, 64)
		if err != nil || limit == 0 {
			return wire.Errorf(wire.CodeBadRequest, "?limit is %.80q, not a whole number from 1 up", query.Get("limit"))
		}
		q.Limit = uint16(min(limit, coordinator.MaxKeyPage))
	}
	if err := x.Reservation.Await(x.Context(), coordinator.KeyPageCost); err != nil {
		return err
	}
	page, err := x.Coordinator.DescribeKeys(x.Context(), &q, visibleTo(g))
	if err != nil {
		return err
	}
	var next string
	if page.Next != "" {
		query.Del("list")
		query.Set("after", page.Next)
		next = x.r.URL.EscapedPath() + "?list&" + query.Encode()
	}
	x.writePage(page.Entries, next)
	return nil
}

// writePage encodes one entry at a time, since escapes can make a page six times as long.
// A failed write means that the client is gone, and net/http closes the connection.
func (x *exchange) writePage(entries []wire.KeyInfo, next string) {
	x.Set("Content-Type", "application/json")
	x.Set("Cache-Control", "no-store")
	encoder := json.NewEncoder(x.w)
	encoder.SetEscapeHTML(false)
	write := func(text string) { _, _ = x.w.Write([]byte(text)) }
	write(`{"keys":[`)
	for i, e := range entries {
		listed := listedKey{
			Key: e.Key, Common: e.Common, Version: e.Version, Size: e.Size, Cached: e.Cached,
			Modified: timeOf(e.Modified), Expires: timeOf(e.Expiry), Revalidate: timeOf(e.Revalidate),
		}
		if !utf8.ValidString(e.Key) {
			listed.KeyBase64 = []byte(e.Key)
		}
		if i > 0 {
			write(",")
		}
		if err := encoder.Encode(listed); err != nil {
			x.Abort(err)
		}
	}
	write("]")
	if next != "" {
		write(`,"next":`)
		_ = encoder.Encode(next)
	}
	write("}\n")
}

func (x *exchange) deletePrefix(prefix []byte) error {
	_, err := x.authorizeWith(func(g *auth.Grant) error { return g.PermitAll(wire.AccessWrite, prefix) })
	if err != nil {
		return err
	}
	if err := x.checkPrefixQuery("prefix"); err != nil {
		return err
	}
	for _, name := range [...]string{"If-Match", "If-None-Match", "If-Unmodified-Since"} {
		if len(x.r.Header[name]) > 0 {
			return wire.Errorf(wire.CodeBadRequest, "a prefix cannot be deleted on a condition, and the request has %s", name)
		}
	}
	d := wire.DeletePrefix{Prefix: prefix}
	d.Mode, err = x.writeMode()
	if err != nil {
		return err
	}
	if err := x.Reservation.Await(x.Context(), coordinator.KeyPageCost); err != nil {
		return err
	}
	var deleted uint64
	err = x.Coordinator.RemovePrefix(x.Context(), &d, func(p *store.Pool) { x.Requests.Deleted(p.Index()) }, func(count uint64) error {
		deleted = count
		return nil
	})
	if err != nil {
		return err
	}
	x.Set("X-ElCache-Deleted", strconv.FormatUint(deleted, 10))
	x.w.WriteHeader(http.StatusNoContent)
	return nil
}
