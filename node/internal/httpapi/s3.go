package httpapi

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/elcache/elcache/wire"
)

// refuseS3 refuses a request that only S3 understands. Taken for a plain one, it would store
// S3's framing, an XML document or one part as the value, delete the value in place of an
// upload, or pass the value off as a document about it.
func refuseS3(h http.Header, query url.Values, need wire.Access) error {
	feature := s3Feature(h, query, need)
	if feature == "" {
		return nil
	}
	return wire.Errorf(wire.CodeBadRequest, "%s belongs to S3's API, which this port does not speak: use the S3 port, which s3.listen or --s3 opens", feature)
}

func s3Feature(h http.Header, query url.Values, need wire.Access) string {
	for name := range query {
		switch name {
		case "uploads", "uploadId", "partNumber", "versionId", "list-type", "delete", "acl", "tagging", "attributes", "retention", "legal-hold",
			"restore", "select", "torrent", "renameObject", "encryption", "location", "versions", "versioning", "lifecycle", "policy", "cors", "object-lock":
			return "?" + name
		}
	}
	switch {
	case need == wire.AccessRead:
		return ""
	case len(h["X-Amz-Copy-Source"]) > 0:
		return "x-amz-copy-source"
	case strings.Contains(strings.ToLower(strings.Join(h["Content-Encoding"], ",")), "aws-chunked"),
		strings.HasPrefix(h.Get("X-Amz-Content-Sha256"), "STREAMING-"): // some SDKs frame a body without the first
		return "the framing aws-chunked"
	}
	return ""
}
