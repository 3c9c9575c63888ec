package origin

import (
	"encoding/hex"
	"errors"
	"net/url"
	"strconv"
	"strings"

	"github.com/elcache/elcache/wire"
)

// CheckURL reports why text cannot be an origin's URL. The error does not
// repeat the text, which may hold credentials.
func CheckURL(text string) error {
	_, err := parseURL(text)
	return err
}

func parseURL(text string) (*url.URL, error) {
	switch {
	case IsS3(text):
		return parseS3URL(text)
	case !isHTTP(text):
		return nil, errors.New("must start with http:// or https://, or with s3://")
	}
	return parseHTTPURL(text)
}

func isHTTP(text string) bool {
	lower := strings.ToLower(text)
	return strings.HasPrefix(lower, "http://") || strings.HasPrefix(lower, "https://")
}

func parseHTTPURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case !isHTTP(text):
		return nil, errors.New("must start with http:// or https://")
	case err != nil:
		return nil, errors.New("is not a valid URL: percent-encode any special characters in it")
	case u.Hostname() == "":
		return nil, errors.New("names no host")
	case strings.Contains(text, "#"):
		return nil, errors.New("holds a #, which starts a fragment: write it as %23")
	case strings.Contains(u.RawQuery, " "):
		return nil, errors.New("holds a space in its query: write it as %20")
	}
	if n, err := strconv.ParseUint(port(u), 10, 16); err != nil || n == 0 {
		return nil, errors.New("has a port outside 1 to 65535")
	}
	return u, nil
}

// EncodedSlash is how a key spells a slash that must reach the origin as %2F, as in a hub's
// revision refs%2Fpr%2F1. A plain %2F cannot mean that, because in a key it is just those three
// characters. This spelling collides with no real name: without its special meaning it would be
// refused as a dot segment.
const EncodedSlash = "/.%2F"

// locate returns the URL of the object called name. The base's path is always
// taken as a directory, so that /bucket does not lead to /bucket-private.
func locate(base *url.URL, name string) (*url.URL, error) {
	if base.Scheme == schemeS3 {
		return locateInBucket(base, name)
	}
	pieces := strings.Split(name, EncodedSlash)
	escaped := make([]string, len(pieces))
	for i := range pieces {
		pieces[i] = dropDots(pieces[i], i == 0)
		escaped[i] = escape(pieces[i])
	}
	path, rawPath := strings.Join(pieces, "/"), strings.Join(escaped, "%2F")
	if strings.Trim(path, "/") == "" {
		return nil, wire.Errorf(wire.CodeBadRequest, "the key has nothing after its pool's prefix")
	}
	u := *base
	u.RawPath = base.EscapedPath()
	if !strings.HasSuffix(u.RawPath, "/") && rawPath[0] != '/' {
		u.Path, u.RawPath = u.Path+"/", u.RawPath+"/"
	}
	u.Path, u.RawPath = u.Path+path, u.RawPath+rawPath
	// A server that echoes a path of //x in a redirect has named the host x.
	if hasDotSegment(path) || strings.HasPrefix(u.Path, "//") {
		return nil, wire.Errorf(wire.CodeBadRequest,
			"the key could leave its origin's path: it has a segment .. or a . other than in a plain ./, or starts the path with //")
	}
	return &u, nil
}

// Resolved returns a name as an origin may read it. Web servers, and stores on a file system, treat
// several slashes as one and ignore ./, so a//b and a/./b both become a/b.
func Resolved(name string) string {
	for before := ""; name != before; {
		before = name
		for _, slash := range [...]string{"//", "/./", EncodedSlash} {
			name = strings.ReplaceAll(name, slash, "/")
		}
		name = strings.TrimPrefix(strings.TrimPrefix(name, "/"), "./")
	}
	return name
}

// dropDots removes each segment ./ from one of the pieces between a name's encoded slashes, as RFC
// 3986, section 5.2.4 does. Only in the first piece is a leading ./ a whole segment.
func dropDots(piece string, first bool) string {
	for strings.Contains(piece, "/./") {
		piece = strings.ReplaceAll(piece, "/./", "/")
	}
	if first {
		return strings.TrimPrefix(piece, "./")
	}
	return piece
}

// escape percent-encodes everything but slashes and unreserved characters. url.PathEscape would
// leave a plus, which S3 reads as a space.
func escape(name string) string {
	return strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(name))
}

// hasDotSegment reports whether any server might see a segment . or .. in name, and so leave the
// origin's path. Some servers decode more than once, treat a backslash as a slash, or cut a segment
// at a semicolon or a NUL.
func hasDotSegment(name string) bool {
	const maxDecodings = 8
	for range maxDecodings {
		decoded := unescape(name)
		if decoded != name {
			name = decoded
			continue
		}
		for segment := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '/' || r == '\\' }) {
			if i := strings.IndexAny(segment, ";?#\x00"); i >= 0 {
				segment = segment[:i]
			}
			segment = strings.TrimSpace(segment)
			if segment == "." || segment == ".." {
				return true
			}
		}
		return false
	}
	return true
}

// unescape decodes each valid %XX and, unlike url.PathUnescape, keeps the rest.
func unescape(text string) string {
	out := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		if text[i] == '%' && i+2 < len(text) {
			if b, err := hex.DecodeString(text[i+1 : i+3]); err == nil {
				out, i = append(out, b[0]), i+2
				continue
			}
		}
		out = append(out, text[i])
	}
	return string(out)
}

func sameServer(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

func port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "https":
		return "443"
	}
	return "80"
}
