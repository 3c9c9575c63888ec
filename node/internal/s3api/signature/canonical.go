package signature

import (
	"cmp"
	"crypto/sha256"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// digest hashes the canonical request, which is these lines:
//
//	method | path | query | name:value for each signed header | (empty) | their names | payload hash
func (c *version4) digest(r *http.Request, query url.Values) {
	// A usual request fits in these, on the stack.
	var pathRoom [256]byte
	var room [1024]byte
	paths, sent := [][]byte{appendEscaped(pathRoom[:0], r.URL.Path, true)}, sentPath(r)
	if sent != string(paths[0]) {
		paths = append(paths, []byte(sent))
	}
	for i, path := range paths {
		b := append(append(room[:0], r.Method...), '\n')
		b = append(append(b, path...), '\n')
		b = append(appendQuery(b, query), '\n')
		for name := range strings.SplitSeq(c.signedHeaders, ";") {
			b = append(append(b, name...), ':')
			b = append(appendHeader(b, r, name), '\n')
		}
		b = append(append(append(b, '\n'), c.signedHeaders...), '\n')
		c.digests[i] = sha256.Sum256(append(b, c.payloadHash...))
	}
	c.forms = len(paths)
}

// sentPath returns the path as the client encoded it.
func sentPath(r *http.Request) string { return cmp.Or(r.URL.RawPath, r.URL.EscapedPath()) }

// EscapePath percent-encodes a key as S3 does. A space is %20, which every decoder reads as one.
func EscapePath(key string) string { return string(appendEscaped(nil, key, true)) }

// appendEscaped percent-encodes all but the unreserved characters of RFC 3986.
func appendEscaped(b []byte, text string, keepSlashes bool) []byte {
	const digits = "0123456789ABCDEF"
	for _, c := range []byte(text) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_', c == '.', c == '~', c == '/' && keepSlashes:
			b = append(b, c)
		default:
			b = append(b, '%', digits[c>>4], digits[c&15])
		}
	}
	return b
}

func appendQuery(b []byte, query url.Values) []byte {
	type pair struct{ name, value string }
	pairs := make([]pair, 0, len(query))
	for name, values := range query {
		if name == "X-Amz-Signature" {
			continue
		}
		escaped := string(appendEscaped(nil, name, false))
		for _, value := range values {
			pairs = append(pairs, pair{escaped, string(appendEscaped(nil, value, false))})
		}
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.value, b.value)) })
	for i, p := range pairs {
		if i > 0 {
			b = append(b, '&')
		}
		b = append(append(append(b, p.name...), '='), p.value...)
	}
	return b
}

// appendHeader appends a header's values with commas between them, and each run of spaces as one.
func appendHeader(b []byte, r *http.Request, name string) []byte {
	var values []string
	switch name { // net/http keeps the first two apart, and the next ones save an allocation
	case "host":
		return append(b, r.Host...)
	case "transfer-encoding":
		values = r.TransferEncoding
	case "x-amz-date":
		values = r.Header["X-Amz-Date"]
	case "x-amz-content-sha256":
		values = r.Header["X-Amz-Content-Sha256"]
	default:
		values = r.Header.Values(name)
	}
	for i, value := range values {
		if i > 0 {
			b = append(b, ',')
		}
		for j, c := range []byte(value) {
			if c != ' ' || (j > 0 && value[j-1] != ' ') {
				b = append(b, c)
			}
		}
	}
	return b
}
