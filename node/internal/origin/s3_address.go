package origin

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"github.com/elcache/elcache/wire"
)

// Within this package an object in a bucket has the URL s3://bucket/key. Only
// bucket.send turns that into a server's address, and only such a URL is signed.
const schemeS3 = "s3"

var (
	bucketName = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,254}$`)
	// hostLabel matches the buckets that AWS's certificate covers as part of a host name.
	hostLabel = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{1,61}[a-z0-9]$`)
	// A region goes into a host name, and may come from a reply.
	regionName = regexp.MustCompile(`^[\w-]{1,63}$`)
)

// IsS3 reports whether text is the URL of an origin that is reached by S3's API.
func IsS3(text string) bool { return strings.HasPrefix(strings.ToLower(text), schemeS3+"://") }

// parseS3URL returns s3://bucket/path/, whose path ends in a slash.
func parseS3URL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil || strings.ContainsAny(text, "?#"):
		return nil, errors.New("is not like s3://bucket/path/: percent-encode any special characters in the path")
	case u.User != nil:
		return nil, errors.New("holds credentials: give them as origin_access_key and origin_secret_key")
	case !bucketName.MatchString(u.Host):
		return nil, errors.New("names no bucket: write s3://bucket/path/, and give a server as origin_endpoint")
	case hasDotSegment(u.Path):
		return nil, errors.New("has a segment . or .. in its path")
	}
	return &url.URL{Scheme: schemeS3, Host: u.Host, Path: strings.TrimSuffix(u.Path, "/") + "/"}, nil
}

// CheckEndpoint reports why text cannot be S3Options.Endpoint.
func CheckEndpoint(text string) error {
	_, err := parseEndpoint(text)
	return err
}

func parseEndpoint(text string) (*url.URL, error) {
	u, err := parseHTTPURL(text)
	if err != nil {
		return nil, err
	}
	if u.User != nil || u.RawQuery != "" {
		return nil, errors.New("must have no user, password or query")
	}
	return &url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host), Path: strings.TrimSuffix(u.Path, "/")}, nil
}

// CheckRegion reports why text cannot be S3Options.Region.
func CheckRegion(text string) error {
	if !regionName.MatchString(text) {
		return errors.New("is not the name of a region, such as eu-west-1")
	}
	return nil
}

var errDotSegment = wire.Errorf(wire.CodeBadRequest, "the key could leave its origin's path: it has a segment . or ..")

// locateInBucket is locate for a bucket. The name is used exactly as it is, so that an object has
// only one key in a pool, and a write knows which key to drop from the cache. Dot segments are
// refused: AWS would keep them, but proxies and stores on a file system resolve them.
func locateInBucket(base *url.URL, name string) (*url.URL, error) {
	switch {
	case strings.Trim(name, "/") == "": // a store could take it for the bucket itself
		return nil, wire.Errorf(wire.CodeBadRequest, "the key has nothing after its pool's prefix")
	case hasDotSegment(name):
		return nil, errDotSegment
	}
	return &url.URL{Scheme: schemeS3, Host: base.Host, Path: base.Path + name}, nil
}

// address returns where a request for u, which is s3://bucket/key, is sent.
func (b *bucket) address(u *url.URL, region string) *url.URL {
	to := url.URL{Scheme: "https", Host: "s3." + region + ".amazonaws.com"}
	if strings.HasPrefix(region, "cn-") {
		to.Host += ".cn"
	}
	if b.endpoint != nil {
		to = *b.endpoint
	}
	if b.endpoint == nil && hostLabel.MatchString(u.Host) {
		to.Host = u.Host + "." + to.Host
	} else {
		to.Path += "/" + u.Host
	}
	to.Path += u.Path
	to.RawPath, to.RawQuery = escape(to.Path), u.RawQuery
	return &to
}

// IsS3 reports whether o is a bucket, which can be listed and written to.
func (o *Origin) IsS3() bool { return o.bucket != nil }

// sameStore reports whether both origins are buckets at one endpoint.
func (o *Origin) sameStore(other *Origin) bool {
	if other == nil || !o.IsS3() || !other.IsS3() {
		return false
	}
	a, b := o.bucket.endpoint, other.bucket.endpoint
	return a == b || (a != nil && b != nil && sameServer(a, b) && a.Path == b.Path)
}

// NameAt returns the name that the origin other has for o's object, if both are paths in one bucket
// and other's path includes the object. other may be nil.
func (o *Origin) NameAt(other *Origin, name []byte) (string, bool) {
	if !o.sameStore(other) || o.base.Host != other.base.Host {
		return "", false
	}
	return strings.CutPrefix(o.base.Path+string(name), other.base.Path)
}
