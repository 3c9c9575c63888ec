package httpapi

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// WebDAV's folders are only prefixes. One whose path ends in a slash always exists, so MKCOL
// has nothing to store, and a client that checks a folder before each put costs no listing.
const (
	methodPropfind = "PROPFIND"
	methodMkcol    = "MKCOL"
)

// davResponse describes one resource. It has all the properties that there are, whichever
// the request names.
type davResponse struct {
	XMLName xml.Name `xml:"D:response"`
	Href    string   `xml:"D:href"`
	Type    struct {
		Collection *struct{} `xml:"D:collection"`
	} `xml:"D:propstat>D:prop>D:resourcetype"`
	Length      *uint64 `xml:"D:propstat>D:prop>D:getcontentlength"`
	ContentType string  `xml:"D:propstat>D:prop>D:getcontenttype,omitempty"`
	ETag        string  `xml:"D:propstat>D:prop>D:getetag,omitempty"`
	Modified    string  `xml:"D:propstat>D:prop>D:getlastmodified"`
	Status      string  `xml:"D:propstat>D:status"`
}

// davResource describes the value with the given head, or a folder if that is nil.
// Clients need a date, so one that has none gets the time of the request.
func (x *exchange) davResource(href string, head *wire.Descriptor) (*davResponse, error) {
	r, modified := &davResponse{Href: href, Status: "HTTP/1.1 200 OK"}, time.Time{}
	if head == nil {
		r.Type.Collection = new(struct{})
	} else {
		var m wire.Metadata
		if err := metaheader.ParseStored(&m, head.Metadata); err != nil {
			return nil, err
		}
		version := replication.PublicVersion(head)
		r.Length, modified = &head.Size, m.LastModified(version)
		if version != 0 { // an origin's listing tells neither
			r.ContentType, r.ETag = httpserver.ContentType(head), etag(version)
		}
	}
	r.Modified = cmp.Or(modified, x.Start).UTC().Format(http.TimeFormat)
	return r, nil
}

func isFolder(path []byte) bool { return len(path) == 0 || path[len(path)-1] == '/' }

func asFolder(path []byte) []byte {
	if isFolder(path) {
		return path
	}
	return append(bytes.Clone(path), '/')
}

func (x *exchange) mkcol(path []byte) error {
	_, err := x.authorizeWith(func(g *auth.Grant) error { return g.PermitAny(wire.AccessWrite, asFolder(path)) })
	if err != nil {
		return err
	}
	if x.r.ContentLength != 0 {
		return statusError{wire.Errorf(wire.CodeBadRequest, "MKCOL takes no body"), http.StatusUnsupportedMediaType}
	}
	if err := x.Coordinator.Writable(x.Store.Pool(asFolder(path))); err != nil {
		return forbidden(err) // to a client, 405 would mean that the folder is there
	}
	x.w.WriteHeader(http.StatusCreated)
	return nil
}

func (x *exchange) propfind(path []byte) error {
	g, err := x.identify()
	if err != nil {
		return err
	}
	folder := asFolder(path)
	mayBeValue := !isFolder(path) && g.Allows(wire.AccessRead, path)
	verdict := g.PermitAny(wire.AccessRead, folder)
	if mayBeValue {
		verdict = nil
	}
	if err := x.refuse(g, verdict); err != nil {
		return err
	}
	if len(path) > wire.MaxKey {
		return statusError{wire.CheckKey(path), http.StatusRequestURITooLong}
	}
	depth := x.r.Header.Get("Depth")
	if depth != "0" && depth != "1" {
		return forbidden(wire.Errorf(wire.CodeBadRequest, "PROPFIND needs a Depth of 0 or 1"))
	}
	href := x.r.URL.EscapedPath()
	if mayBeValue {
		if err := x.propfindValue(href, path); !errors.Is(err, wire.CodeNotFound) {
			return err
		}
	}
	return x.propfindFolder(g, href, path, depth == "1")
}

func (x *exchange) propfindValue(href string, key []byte) error {
	c, err := x.Coordinator.Check(x.Context(), x.Store.Key(key), &wire.Get{Key: key, Brief: true})
	if err != nil {
		return err
	}
	r, err := x.davResource(href, &wire.Descriptor{Version: c.Version, Size: c.Size, ContentType: c.ContentType, Metadata: c.Metadata})
	if err != nil {
		return err
	}
	return x.sendMultistatus(func(e *xml.Encoder) error { return e.Encode(r) })
}

func (x *exchange) propfindFolder(g *auth.Grant, href string, path []byte, members bool) error {
	q := coordinator.KeyQuery{Prefix: string(asFolder(path)), Delimiter: "/", Limit: 1, Visible: visibleTo(g)}
	if members {
		q.Limit = coordinator.MaxKeyPage
	}
	var page coordinator.KeyPage
	if members || !isFolder(path) {
		err := x.Reservation.Await(x.Context(), coordinator.KeyPageCost)
		if err == nil {
			page, err = x.Coordinator.ListObjects(x.Context(), q)
		}
		// A name that is no value is no folder either if it is too long, or its origin has no listing.
		absent := errors.Is(err, wire.CodeUnsupported) || errors.Is(err, wire.CodeTooLarge) || (err == nil && len(page.Entries) == 0 && page.Next == "")
		if absent && !isFolder(path) {
			return wire.CodeNotFound
		}
		if err != nil {
			return err
		}
	}
	if !strings.HasSuffix(href, "/") {
		href += "/"
	}
	return x.sendMultistatus(func(e *xml.Encoder) error {
		self, err := x.davResource(href, nil)
		if err == nil {
			err = e.Encode(self)
		}
		if err != nil || !members {
			return err
		}
		for {
			if err := x.encodeMembers(e, href, q.Prefix, page.Entries); err != nil || page.Next == "" {
				return err
			}
			q.After = page.Next
			page, err = x.Coordinator.ListObjects(x.Context(), q)
			if err != nil {
				return err
			}
		}
	})
}

func (x *exchange) encodeMembers(e *xml.Encoder, href, prefix string, entries []coordinator.KeyEntry) error {
	for i := range entries {
		entry := &entries[i]
		name := strings.TrimSuffix(entry.Key[len(prefix):], "/")
		if name == "" || name == "." || name == ".." { // a client would take it for another folder
			continue
		}
		member, head := href+url.PathEscape(name), &entry.Head
		if entry.Common {
			member, head = member+"/", nil
		}
		r, err := x.davResource(member, head)
		if err != nil {
			return err
		}
		if err := e.Encode(r); err != nil {
			return err
		}
	}
	return nil
}

// sendMultistatus breaks the connection off if write fails, so that a part of a folder
// cannot pass for the whole.
func (x *exchange) sendMultistatus(write func(*xml.Encoder) error) error {
	x.Set("Content-Type", "application/xml; charset=utf-8")
	x.Set("Cache-Control", "no-store")
	x.w.WriteHeader(http.StatusMultiStatus)
	_, err := io.WriteString(x.w, xml.Header+`<D:multistatus xmlns:D="DAV:">`)
	if err == nil {
		err = write(xml.NewEncoder(x.w))
	}
	if err == nil {
		_, err = io.WriteString(x.w, "</D:multistatus>\n")
	}
	if err != nil {
		x.Abort(err)
	}
	return nil
}
