package signature

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const (
	algorithm  = "AWS4-HMAC-SHA256"
	timeFormat = "20060102T150405Z"
	emptyHash  = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855" // the SHA-256 of no bytes

	maxExpiry = 7 * 24 * time.Hour
	maxRegion = 64
	// maxSignedHeaders leaves room for the most entries that metadata may have.
	maxSignedHeaders = 512
)

// version4 is a signature by Signature Version 4.
type version4 struct {
	seed          Seed
	signedHeaders string // names with ; between them
	payloadHash   string
	signature     [sha256.Size]byte
	// digests are the hashes of the canonical request. The first has the path encoded as S3 does.
	// The second has it as the client sent it, if that differs, because curl and others sign that
	// form. Both decode to the same key. forms is how many of the two are set.
	digests [2][sha256.Size]byte
	forms   int
}

func readHeader(r *http.Request, query url.Values, field string, now time.Time) (Signature, error) {
	const code = "AuthorizationHeaderMalformed"
	list, found := strings.CutPrefix(field, algorithm+" ")
	if !found {
		return nil, malformed("InvalidRequest", "the Authorization header is of another kind: use %s, with a token as the secret key", algorithm)
	}
	c := &version4{payloadHash: r.Header.Get("X-Amz-Content-Sha256")}
	var credential string
	for part := range strings.SplitSeq(list, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(part), "="); name {
		case "Credential":
			credential = value
		case "SignedHeaders":
			c.signedHeaders = value
		case "Signature":
			c.seed.Signature = value
		default:
			return nil, malformed(code, "the Authorization header has the unknown part %.40q", name)
		}
	}
	signed, err := c.readTime(r.Header)
	switch {
	case err != nil:
		return nil, denied("a signed request needs a valid x-amz-date or Date header")
	case now.Sub(signed).Abs() > maxSkew:
		return nil, &Error{http.StatusForbidden, "RequestTimeTooSkewed", skewMessage(signed, now)}
	case c.payloadHash == "" && r.ContentLength != 0:
		return nil, malformed("InvalidRequest", "a signed request with a body needs the header x-amz-content-sha256")
	}
	c.payloadHash = cmp.Or(c.payloadHash, emptyHash)
	return c.finish(r, query, credential, code)
}

func (c *version4) readTime(h http.Header) (time.Time, error) {
	c.seed.Time = cmp.Or(h.Get("X-Amz-Date"), h.Get("Date"))
	signed, err := time.Parse(timeFormat, c.seed.Time)
	if err != nil {
		signed, err = http.ParseTime(c.seed.Time)
		c.seed.Time = signed.UTC().Format(timeFormat)
	}
	return signed, err
}

func skewMessage(signed, now time.Time) string {
	return fmt.Sprintf("the request was signed at %s, and the node's clock says %s: they may be %v apart",
		signed.UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339), maxSkew)
}

func readPresigned(r *http.Request, query url.Values, now time.Time) (Signature, error) {
	const code = "AuthorizationQueryParametersError"
	c := &version4{
		seed:          Seed{Time: query.Get("X-Amz-Date"), Signature: query.Get("X-Amz-Signature")},
		signedHeaders: query.Get("X-Amz-SignedHeaders"),
		payloadHash:   cmp.Or(query.Get("X-Amz-Content-Sha256"), r.Header.Get("X-Amz-Content-Sha256"), "UNSIGNED-PAYLOAD"),
	}
	signed, timeErr := time.Parse(timeFormat, c.seed.Time)
	seconds, expiryErr := strconv.ParseUint(query.Get("X-Amz-Expires"), 10, 32)
	life := time.Duration(seconds) * time.Second
	switch {
	case query.Get("X-Amz-Algorithm") != algorithm:
		return nil, malformed(code, "X-Amz-Algorithm must be %s", algorithm)
	case timeErr != nil:
		return nil, malformed(code, "X-Amz-Date is %.40q, not a time such as %s", c.seed.Time, timeFormat)
	case expiryErr != nil || life > maxExpiry:
		return nil, malformed(code, "X-Amz-Expires must be a number of seconds up to %.0f, which is a week", maxExpiry.Seconds())
	case signed.Sub(now) > maxSkew:
		return nil, denied("%s", skewMessage(signed, now))
	case now.After(signed.Add(life)):
		return nil, expired(signed.Add(life))
	}
	return c.finish(r, query, query.Get("X-Amz-Credential"), code)
}

func expired(at time.Time) error {
	return denied("the presigned URL has expired, at %s", at.UTC().Format(time.RFC3339))
}

// finish checks what both forms have in common. code is the form's error for a malformed part.
func (c *version4) finish(r *http.Request, query url.Values, credential, code string) (Signature, error) {
	if err := c.readScope(credential); err != nil {
		return nil, malformed(code, "%v", err)
	}
	if c.seed.Signature == "" || !c.signs("host") {
		return nil, malformed(code, "the signature is missing, or its signed headers do not include host")
	}
	if !isCanonicalList(c.signedHeaders) {
		return nil, malformed(code, "the signed headers must be up to %d names in lower case and in order, each once", maxSignedHeaders)
	}
	for name := range r.Header {
		if isAmz(name) && name != "X-Amz-Content-Sha256" && !c.signs(name) {
			return nil, denied("the header %.80s is not signed", strings.ToLower(name))
		}
	}
	if len(c.seed.Signature) != hex.EncodedLen(sha256.Size) {
		return nil, ErrMismatch
	}
	if _, err := hex.Decode(c.signature[:], []byte(c.seed.Signature)); err != nil {
		return nil, ErrMismatch
	}
	c.digest(r, query)
	return c, nil
}

// readScope takes the scope from the end of ID/DATE/REGION/s3/aws4_request. The ID is
// free text, and may have slashes itself.
func (c *version4) readScope(credential string) error {
	rest, forS3 := strings.CutSuffix(credential, "/s3/aws4_request")
	beforeRegion := strings.LastIndexByte(rest, '/')
	beforeDate := strings.LastIndexByte(rest[:max(beforeRegion, 0)], '/')
	switch {
	case !forS3 || beforeDate < 0 || len(rest)-beforeRegion > maxRegion:
		return fmt.Errorf("the credential %.120q is not ID/DATE/REGION/s3/aws4_request", credential)
	case rest[beforeDate+1:beforeRegion] != c.seed.Time[:8]:
		return fmt.Errorf("the credential's date is not that of the request, %s", c.seed.Time[:8])
	}
	c.seed.Scope = credential[beforeDate+1:]
	return nil
}

// isCanonicalList reports whether a list of signed headers is canonical. One that repeated a
// name would make the canonical request far larger than the request.
func isCanonicalList(list string) bool {
	last := ""
	for name := range strings.SplitSeq(list, ";") {
		if name <= last {
			return false
		}
		last = name
	}
	return list == strings.ToLower(list) && strings.Count(list, ";") < maxSignedHeaders
}

func (c *version4) signs(header string) bool {
	for name := range strings.SplitSeq(c.signedHeaders, ";") {
		if strings.EqualFold(name, header) {
			return true
		}
	}
	return false
}

func (c *version4) SignedBy(keys *Keys, secret string) bool {
	key := keys.get(secret, c.seed.Scope)
	for _, digest := range c.digests[:c.forms] {
		signature := key.sign(c.seed.Time, c.seed.Scope, digest)
		if hmac.Equal(signature[:], c.signature[:]) {
			c.seed.Key = key.bytes
			return true
		}
	}
	return false
}

func (c *version4) Seed() *Seed { return &c.seed }
