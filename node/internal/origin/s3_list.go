package origin

import (
	"context"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	// maxListing is room for 1,000 keys of 1 KiB with every byte encoded.
	maxListing = 4 << 20
	// maxEmptyPages bounds the search for a page with entries. A store gives pages
	// without any where many objects have been deleted.
	maxEmptyPages = 1000
)

// Query asks for one page of a bucket's names, in byte order. It means what it does in S3.
type Query struct {
	Prefix, After, Delimiter string
	Limit                    int
}

// Entry is an object in a listing, or a common prefix.
type Entry struct {
	Name     string
	Common   bool
	Size     int64
	ETag     string
	Modified time.Time
}

// listing is the answer to ListObjectsV2.
type listing struct {
	XMLName               xml.Name `xml:"ListBucketResult"`
	EncodingType          string
	IsTruncated           bool
	NextContinuationToken string
	Contents              []struct {
		Key, ETag    string
		Size         int64
		LastModified time.Time
	}
	CommonPrefixes []struct{ Prefix string }
}

// List returns a page of the names within the origin's path. If more is set, there is at least
// one entry, and the last is the next page's After. The store's own error for the query, such as
// AccessDenied, is a *Refusal.
func (o *Origin) List(ctx context.Context, q Query) (entries []Entry, more bool, err error) {
	if !o.IsS3() {
		return nil, false, wire.Errorf(wire.CodeUnsupported, "%v cannot be listed: only an s3:// origin can", o)
	}
	if hasDotSegment(q.Prefix + "x") { // the last segment is only the start of one
		return nil, false, errDotSegment
	}
	token := ""
	for range maxEmptyPages {
		entries, token, err = o.listPage(ctx, q, token)
		if err != nil || len(entries) > 0 || token == "" {
			return entries, token != "", err
		}
	}
	return nil, false, &failure{origin: o.String(), kind: ErrFailed, reason: "it keeps giving pages of a listing without entries"}
}

// directory returns what the keys of the origin's objects start with in their bucket.
func (o *Origin) directory() string { return o.base.Path[1:] }

// listPage makes one request, which goes on from token unless that is empty. It returns the next token.
func (o *Origin) listPage(ctx context.Context, q Query, token string) (entries []Entry, next string, err error) {
	query := url.Values{"list-type": {"2"}, "encoding-type": {"url"}, "prefix": {o.directory() + q.Prefix}, "max-keys": {strconv.Itoa(q.Limit)}}
	if q.Delimiter != "" {
		query.Set("delimiter", q.Delimiter)
	}
	if token != "" {
		query.Set("continuation-token", token)
	} else if q.After != "" {
		query.Set("start-after", o.directory()+q.After)
	}
	c, err := o.beginAt(ctx, &url.URL{Scheme: schemeS3, Host: o.base.Host, Path: "/", RawQuery: query.Encode()}, nil, Small.Fixed)
	if err != nil {
		return nil, "", err
	}
	defer c.end()
	c.listing = true
	err = c.retry(func() error {
		page, err := c.getListing()
		if err == nil {
			entries, next, err = page.entries(o.directory(), q)
		}
		return err
	})
	if f, ok := errors.AsType[*failure](err); ok && f.refusal != nil && f.refusal.Code != "" {
		return nil, "", f.refusal
	}
	return entries, next, err
}

func (c *call) getListing() (*listing, error) {
	r, err := c.send(http.MethodGet, nil)
	if err != nil {
		return nil, err
	}
	defer r.discard()
	if r.StatusCode != http.StatusOK {
		return nil, failed("it answered %d %s to a listing", r.StatusCode, http.StatusText(r.StatusCode))
	}
	page := new(listing)
	err = xml.NewDecoder(io.LimitReader(r, maxListing)).Decode(page)
	if _, broken := errors.AsType[*failure](err); err != nil && !broken {
		return nil, failed("its listing is not S3's XML of up to %d MiB: %.200q", maxListing>>20, err)
	}
	return page, err
}

// entries returns l's entries, with names relative to directory, and the next token. It checks that
// they match q and are in order: the next page starts after the last name, so a page that is out of
// order would make the listing skip objects.
func (l *listing) entries(directory string, q Query) (entries []Entry, next string, err error) {
	if l.IsTruncated {
		next = l.NextContinuationToken
		if next == "" {
			return nil, "", failed("its listing is cut short and has no continuation token, so it lacks ListObjectsV2")
		}
	}
	for _, object := range l.Contents {
		entries = append(entries, Entry{Name: object.Key, Size: object.Size, ETag: object.ETag, Modified: object.LastModified})
	}
	for _, common := range l.CommonPrefixes {
		entries = append(entries, Entry{Name: common.Prefix, Common: true})
	}
	for i := range entries {
		e := &entries[i]
		if l.EncodingType == "url" {
			e.Name, err = url.QueryUnescape(e.Name)
		}
		if err != nil || !strings.HasPrefix(e.Name, directory+q.Prefix) || e.Size < 0 {
			return nil, "", failed("its listing has an entry that is malformed or was not asked for")
		}
		e.Name = e.Name[len(directory):]
	}
	byName := func(a, b Entry) int { return strings.Compare(a.Name, b.Name) }
	objects := entries[:len(l.Contents)]
	if (l.IsTruncated && !slices.IsSortedFunc(objects, byName)) || slices.ContainsFunc(objects, func(e Entry) bool { return e.Name < q.After }) {
		return nil, "", failed("it does not list in the order of the keys")
	}
	// This drops the directory's own marker, and the common prefix that some stores repeat.
	entries = slices.DeleteFunc(entries, func(e Entry) bool { return e.Name <= q.After })
	slices.SortFunc(entries, byName)
	return entries, next, nil
}
