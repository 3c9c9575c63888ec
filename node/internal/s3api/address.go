package s3api

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// bucketsOf returns the name B of each pool whose prefix is B/.
func bucketsOf(pools []*store.Pool) (names []string) {
	for _, p := range pools {
		name, rest, found := strings.Cut(p.Prefix(), "/")
		if found && name != "" && rest == "" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// hostedBucket returns the bucket that a Host header names, or "" for a path-style
// request. trusted says that the host lies under one of the node's own names.
func (f *frontend) hostedBucket(field string) (bucket string, trusted bool) {
	host := httpserver.HostName(field)
	if _, err := netip.ParseAddr(host); err == nil {
		return "", false
	}
	// The longest of the node's names wins.
	for rest, more := host, true; more; _, rest, more = strings.Cut(rest, ".") {
		if rest == "localhost" || f.HasHost(rest) {
			return strings.TrimSuffix(host[:len(host)-len(rest)], "."), true
		}
	}
	// Under a name that the node does not know, only a pool's bucket can be recognised.
	for _, name := range slices.Backward(f.buckets) {
		if strings.HasPrefix(host, name+".") {
			return name, false
		}
	}
	return "", false
}

// maxParameters leaves room for a presigned URL with the most entries that metadata may have.
const maxParameters = wire.MaxUserNames + 64

// parseTarget sets the request's bucket, name and query. The path is never cleaned,
// since a//b and a/./b are keys of their own.
func (x *request) parseTarget(hosted string) (err error) {
	path, rooted := strings.CutPrefix(x.r.URL.Path, "/")
	x.bucket, x.name = hosted, path
	if hosted == "" {
		x.bucket, x.name, _ = strings.Cut(path, "/")
	}
	if !rooted || (x.bucket == "" && path != "") {
		return errorf(http.StatusBadRequest, "InvalidURI", "the path %.80q does not start with a bucket", x.r.URL.Path)
	}
	if x.r.URL.RawQuery == "" {
		return nil
	}
	parameters := strings.Count(x.r.URL.RawQuery, "&") + 1
	if parameters > maxParameters {
		return invalidArgument("the query has %d parameters, over the limit of %d", parameters, maxParameters)
	}
	// Parsed parameters take as much memory as metadata entries, and may become such entries.
	x.ChargeMetadata(parameters, len(x.r.URL.RawQuery))
	// To S3 a semicolon is text, and net/url would refuse it.
	x.query, err = url.ParseQuery(strings.ReplaceAll(x.r.URL.RawQuery, ";", "%3B"))
	if err != nil {
		return errorf(http.StatusBadRequest, "InvalidURI", "the query is malformed: %v", err)
	}
	return nil
}

// isBucketName reports whether S3 would create a bucket of that name.
func isBucketName(name string) bool {
	const ends = "abcdefghijklmnopqrstuvwxyz0123456789"
	return len(name) >= 3 && len(name) <= 63 && strings.Trim(name, ends+".-") == "" && strings.Trim(name, ".-") == name
}

// findBucket fails unless the bucket exists.
func (x *request) findBucket(bucket string) error {
	_, pooled := slices.BinarySearch(x.buckets, bucket)
	switch {
	case pooled || (x.AnyBucket && isBucketName(bucket)):
		return nil
	case x.AnyBucket:
		return errorf(http.StatusBadRequest, "InvalidBucketName", "%.80q is not a bucket's name: use 3 to 63 lower-case letters, digits, dots and hyphens", bucket)
	}
	return errorf(http.StatusNotFound, "NoSuchBucket", "this node has no pool with the prefix %.80q, and s3.any_bucket is not set", bucket+"/")
}

// openBucket fails unless the bucket exists, and the caller has the given access to at least
// one of its keys that start with prefix.
func (x *request) openBucket(bucket, prefix string, need wire.Access) error {
	if err := x.grant.PermitAny(need, []byte(bucket+"/"+prefix)); err != nil {
		return x.denied(err)
	}
	return x.findBucket(bucket)
}

// locate returns the cache's key for an object, if its bucket exists and the caller has the
// given access to it. Access comes first, so that a caller without it cannot find out
// which buckets exist.
func (x *request) locate(bucket, name string, need wire.Access) (store.Key, error) {
	key := slices.Concat([]byte(bucket), []byte("/"), []byte(name))
	if err := x.grant.Permit(need, key); err != nil {
		return store.Key{}, x.denied(err)
	}
	switch err := x.findBucket(bucket); {
	case err != nil:
		return store.Key{}, err
	case name == "":
		return store.Key{}, invalidArgument("the key is empty")
	case len(key) > wire.MaxKey:
		return store.Key{}, errorf(http.StatusBadRequest, "KeyTooLongError", "the bucket and the key have %d bytes, over the limit of %d", len(key), wire.MaxKey)
	}
	if err := wire.CheckKey(key); err != nil {
		return store.Key{}, err
	}
	x.Requests.Hot.Record(key)
	return x.Store.Key(key), nil
}
