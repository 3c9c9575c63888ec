// Package signature verifies the signatures of S3 requests: version 4 in a header or in a
// presigned URL, and version 2 in a presigned URL. It does no I/O.
//
// A signature is accepted only within its time, and only if it covers every x-amz header, so
// that whoever holds a presigned URL cannot turn it into another operation.
package signature

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// Error is why a request's signature does not count, as S3 would say it.
type Error struct {
	Status        int
	Code, Message string
}

func (e *Error) Error() string { return e.Message }

// ErrMismatch is for a signature that no token has made.
var ErrMismatch = &Error{http.StatusForbidden, "SignatureDoesNotMatch", "the signature is not that of any token: use a token as the secret key"}

func denied(format string, args ...any) error {
	return &Error{http.StatusForbidden, "AccessDenied", fmt.Sprintf(format, args...)}
}

func malformed(code, format string, args ...any) error {
	return &Error{http.StatusBadRequest, code, fmt.Sprintf(format, args...)}
}

// maxSkew is how far a client's clock may be from the node's, as in S3.
const maxSkew = 15 * time.Minute

// Signature is a request's signature. Read has checked its form and its time, but not yet who made
// it: the caller tries each of its tokens with SignedBy.
type Signature interface {
	// SignedBy reports whether secret has made the signature.
	SignedBy(keys *Keys, secret string) bool
	// Seed returns what the signatures of the body's chunks build on, once SignedBy has
	// reported true. It is nil for version 2.
	Seed() *Seed
}

// Seed is a verified signature of version 4.
type Seed struct {
	Key       []byte // the signing key, which is shared and must not be changed
	Time      string // such as 20130524T000000Z
	Scope     string // such as 20130524/us-east-1/s3/aws4_request
	Signature string // in hex
}

// Read returns the signature of a request, or nil if it is not signed or there is an error. hosted is
// the bucket in the Host header, if any.
//
// Presigning moves x-amz headers into the query. Read moves them back into r.Header, and
// removes the signature's own parameters from query, even if it fails.
func Read(r *http.Request, query url.Values, hosted string, now time.Time) (Signature, error) {
	field := r.Header.Get("Authorization")
	v4, v2 := query.Has("X-Amz-Algorithm") || query.Has("X-Amz-Signature"), query.Has("Signature")
	defer restoreHeaders(r.Header, query)
	switch {
	case (field != "" && (v4 || v2)) || (v4 && v2):
		return nil, malformed("InvalidArgument", "the request is signed in more than one way")
	case v4:
		return readPresigned(r, query, now)
	case v2:
		return readVersion2(r, query, hosted, now)
	case field != "":
		return readHeader(r, query, field, now)
	}
	return nil, nil
}

func isAmz(name string) bool { return len(name) > 6 && strings.EqualFold(name[:6], "x-amz-") }

func restoreHeaders(h http.Header, query url.Values) {
	version2 := query.Has("Signature")
	for name, values := range query {
		switch name {
		case "X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature",
			"AWSAccessKeyId", "Expires", "Signature":
		case "content-type", "content-md5": // version 2 signs the headers, and botocore repeats them here
			if !version2 {
				continue
			}
		default:
			if !isAmz(name) {
				continue
			}
			h[http.CanonicalHeaderKey(name)] = values
		}
		delete(query, name)
	}
}
