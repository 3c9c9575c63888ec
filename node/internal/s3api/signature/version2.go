package signature

import (
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // version 2 is defined with it
	"encoding/base64"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// version2 is the signature of a URL that was presigned with Signature Version 2.
type version2 struct {
	signature []byte
	texts     []string // any of which the client may have signed
}

// readVersion2 builds the text to sign, which is these lines:
//
//	method | Content-MD5 | Content-Type | expiry | name:value for each x-amz header | resource
func readVersion2(r *http.Request, query url.Values, hosted string, now time.Time) (Signature, error) {
	expires, err := strconv.ParseInt(query.Get("Expires"), 10, 64)
	if err != nil || !query.Has("AWSAccessKeyId") {
		return nil, denied("a URL with a Signature needs AWSAccessKeyId, and Expires in Unix seconds")
	}
	if now.Unix() > expires {
		return nil, expired(time.Unix(expires, 0))
	}
	signature, err := base64.StdEncoding.DecodeString(query.Get("Signature"))
	if err != nil {
		return nil, ErrMismatch
	}
	lines := []string{r.Method, r.Header.Get("Content-Md5"), r.Header.Get("Content-Type"), query.Get("Expires")}
	amz, err := amzLines(r.Header, query)
	if err != nil {
		return nil, err
	}
	path := sentPath(r)
	if hosted != "" {
		path = "/" + hosted + path
	}
	start, end := strings.Join(slices.Concat(lines, amz, []string{path}), "\n"), subresources(query)
	c := &version2{signature: signature, texts: []string{start + end}}
	if strings.Count(r.URL.Path, "/") == 1 && hosted == "" { // botocore signs a bucket as /B/
		c.texts = append(c.texts, start+"/"+end)
	}
	return c, nil
}

// amzLines returns the x-amz headers, with those that restoreHeaders takes from the query.
func amzLines(h http.Header, query url.Values) (lines []string, err error) {
	fields := map[string][]string{}
	for _, source := range []map[string][]string{h, query} {
		for name, values := range source {
			if !isAmz(name) {
				continue
			}
			name = strings.ToLower(name)
			if earlier, repeated := fields[name]; repeated && !slices.Equal(earlier, values) {
				return nil, denied("%.80s is given twice, with different values", name)
			}
			fields[name] = values
		}
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		lines = append(lines, name+":"+strings.Join(fields[name], ","))
	}
	return lines, nil
}

// subresources returns the part of the query that version 2 signs. It has every parameter
// by which the node tells one operation from another.
func subresources(query url.Values) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if !strings.HasPrefix(name, "response-") && !slices.Contains([]string{
			"accelerate", "acl", "analytics", "cors", "delete", "inventory", "lifecycle", "location", "logging", "metrics", "notification",
			"object-lock", "partNumber", "policy", "replication", "requestPayment", "restore", "select", "select-type", "tagging", "torrent",
			"uploadId", "uploads", "versionId", "versioning", "versions", "website",
		}, name) {
			continue
		}
		for _, value := range query[name] {
			if value == "" {
				parts = append(parts, name)
			} else {
				parts = append(parts, name+"="+value)
			}
		}
	}
	if len(parts) == 0 {
		return ""
	}
	return "?" + strings.Join(parts, "&")
}

func (c *version2) SignedBy(_ *Keys, secret string) bool {
	return slices.ContainsFunc(c.texts, func(text string) bool {
		mac := hmac.New(sha1.New, []byte(secret))
		mac.Write([]byte(text))
		return hmac.Equal(mac.Sum(nil), c.signature)
	})
}

func (*version2) Seed() *Seed { return nil }
