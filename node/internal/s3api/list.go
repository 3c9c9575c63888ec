package s3api

import (
	"cmp"
	"encoding/base64"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/node/internal/s3api/signature"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// listQuery is what both versions of ListObjects ask for, in the bucket's own keys.
type listQuery struct {
	version2                 bool
	prefix, delimiter, after string
	limit                    int
	urlEncoded, withOwner    bool
}

// listResult is the answer of both versions. Each leaves out the other's fields.
type listResult struct {
	Name                  string
	Prefix                string
	Marker                *string
	NextMarker            string `xml:",omitempty"`
	StartAfter            string `xml:",omitempty"`
	ContinuationToken     string `xml:",omitempty"`
	NextContinuationToken string `xml:",omitempty"`
	KeyCount              *int
	MaxKeys               int
	Delimiter             string `xml:",omitempty"`
	EncodingType          string `xml:",omitempty"`
	IsTruncated           bool
	Contents              []listedObject
	CommonPrefixes        []commonPrefix
}

type listedObject struct {
	Key, LastModified string
	ETag              string `xml:",omitempty"`
	Size              uint64
	Owner             *owner
	StorageClass      string
}

type commonPrefix struct{ Prefix string }

// owner is who owns every bucket and object, since there are no accounts.
type owner struct{ ID, DisplayName string }

func theOwner() *owner { return &owner{"elcache", "elcache"} }

func (x *request) listObjects() error {
	err := cmp.Or(x.openBucket(x.bucket, x.query.Get("prefix"), wire.AccessRead),
		x.acceptQuery("list-type", "prefix", "delimiter", "max-keys", "encoding-type", "marker", "start-after", "continuation-token", "fetch-owner"))
	if err != nil {
		return err
	}
	q, err := parseListQuery(x.query)
	if err != nil {
		return err
	}
	page, err := x.fetchPage(q)
	if err != nil {
		return err
	}
	result, err := x.describePage(q, page)
	if err != nil {
		return err
	}
	x.writeXML("ListBucketResult", result)
	return nil
}

func parseListQuery(query url.Values) (q listQuery, err error) {
	q = listQuery{
		version2: query.Has("list-type"), prefix: query.Get("prefix"), delimiter: query.Get("delimiter"), after: query.Get("marker"),
		urlEncoded: query.Has("encoding-type"), withOwner: !query.Has("list-type") || query.Get("fetch-owner") == "true",
	}
	switch {
	case q.version2 && query.Get("list-type") != "2":
		return q, invalidArgument("?list-type is %.40q, not 2", query.Get("list-type"))
	case q.urlEncoded && query.Get("encoding-type") != "url":
		return q, invalidArgument("?encoding-type is %.40q, not url", query.Get("encoding-type"))
	case q.version2 && query.Has("marker"):
		return q, invalidArgument("?marker is not for ?list-type=2: use ?start-after")
	case !q.version2 && (query.Has("start-after") || query.Has("continuation-token")):
		return q, invalidArgument("?start-after and ?continuation-token need ?list-type=2")
	}
	q.limit, err = parseLimit(query, "max-keys", coordinator.MaxKeyPage)
	if err != nil || !q.version2 {
		return q, err
	}
	q.after, err = parseToken(query)
	q.after = cmp.Or(q.after, query.Get("start-after"))
	return q, err
}

// parseLimit returns the size of a page. most is both its default and its upper bound.
func parseLimit(query url.Values, name string, most int) (int, error) {
	limit, err := parseCount(query, name, most)
	return min(limit, most), err
}

// parseCount returns the whole number in a parameter, or fallback if the parameter is absent.
func parseCount(query url.Values, name string, fallback int) (int, error) {
	if query.Get(name) == "" {
		return fallback, nil
	}
	count, err := strconv.ParseUint(query.Get(name), 10, 31)
	if err != nil {
		return 0, invalidArgument("?%s is %.40q, not a whole number from 0 to 2147483647", name, query.Get(name))
	}
	return int(count), nil
}

// tokenFor returns the continuation token of a page that ends at a name. It holds no
// state, so that any node can go on from it.
func tokenFor(last string) string { return base64.RawURLEncoding.EncodeToString([]byte(last)) }

func parseToken(query url.Values) (last string, _ error) {
	name, err := base64.RawURLEncoding.DecodeString(query.Get("continuation-token"))
	if err != nil {
		return "", invalidArgument("the continuation token is not one that a listing has given")
	}
	return string(name), nil
}

// readable reports whether the caller may see the keys of a pool.
func (x *request) readable(p *store.Pool) bool {
	return x.grant.Allows(wire.AccessRead, []byte(p.Prefix()))
}

func (x *request) fetchPage(q listQuery) (page coordinator.KeyPage, err error) {
	if q.limit == 0 {
		return page, nil
	}
	if err := x.Reservation.Await(x.Context(), coordinator.KeyPageCost); err != nil {
		return page, err
	}
	// Starting after root also leaves out the cache's key B/, which names no object.
	root := x.bucket + "/"
	return x.Coordinator.ListObjects(x.Context(), coordinator.KeyQuery{
		Prefix: root + q.prefix, After: root + q.after, Delimiter: q.delimiter, Limit: q.limit, Visible: x.readable,
	})
}

func (x *request) describePage(q listQuery, page coordinator.KeyPage) (*listResult, error) {
	root, names := x.bucket+"/", nameEncoder{urlEncoded: q.urlEncoded}
	result := &listResult{
		Name: x.bucket, Prefix: names.encode(q.prefix), Delimiter: names.encode(q.delimiter), MaxKeys: q.limit,
		EncodingType: x.query.Get("encoding-type"), IsTruncated: page.Next != "",
	}
	last := strings.TrimPrefix(page.Next, root)
	if q.version2 {
		result.StartAfter, result.KeyCount = names.encode(x.query.Get("start-after")), new(len(page.Entries))
		result.ContinuationToken, result.NextContinuationToken = x.query.Get("continuation-token"), tokenFor(last)
	} else {
		result.Marker, result.NextMarker = new(names.encode(q.after)), names.encode(last)
	}
	var shownOwner *owner
	if q.withOwner {
		shownOwner = theOwner()
	}
	for _, e := range page.Entries {
		name := names.encode(strings.TrimPrefix(e.Key, root))
		if e.Common {
			result.CommonPrefixes = append(result.CommonPrefixes, commonPrefix{name})
			continue
		}
		var m wire.Metadata
		if err := metaheader.ParseStored(&m, e.Head.Metadata); err != nil {
			return nil, err
		}
		etag := etagOf(e.Head.Version, &m)
		// An origin's listing has no versions. If it has no usable tag either, the tag that a read
		// will give is not known, and a made-up one would fail the client's If-Match.
		if etag == versionTag(0) {
			etag = ""
		}
		result.Contents = append(result.Contents, listedObject{
			Key: name, LastModified: xmlTime(x.dateOf(httpserver.Modified{At: m.LastModified(e.Head.Version)})),
			ETag: etag, Size: e.Head.Size, Owner: shownOwner, StorageClass: "STANDARD",
		})
	}
	return result, names.err
}

// nameEncoder prepares keys and prefixes for a listing's XML.
type nameEncoder struct {
	urlEncoded bool
	// err is set by a name that XML cannot hold. encoding/xml would replace a character in
	// it, and so list a key that does not exist.
	err error
}

func (e *nameEncoder) encode(name string) string {
	if e.urlEncoded {
		return signature.EscapePath(name)
	}
	illegal := func(r rune) bool {
		return (r < ' ' && r != '\t' && r != '\n' && r != '\r') || r == 0xFFFE || r == 0xFFFF
	}
	if !utf8.ValidString(name) || strings.ContainsFunc(name, illegal) {
		e.err = invalidArgument("%.200q has a character that XML cannot hold: list with ?encoding-type=url", name)
	}
	return name
}
