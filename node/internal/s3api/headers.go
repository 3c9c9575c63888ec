package s3api

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

const (
	copySourceHeader = "X-Amz-Copy-Source"
	algorithmHeader  = "X-Amz-Checksum-Algorithm"
	checksumType     = "X-Amz-Checksum-Type"
)

// headerGroups is a set of the groups of headers that writes take.
type headerGroups uint16

const (
	bodyHeaders       headerGroups = 1 << iota // checksums
	objectHeaders                              // what is stored with an object
	conditionHeaders                           // on the object that is written
	sourceHeaders                              // the source of a copy, and conditions on it
	sourceRangeHeader                          // of a part's copy
	directiveHeaders                           // what a copy takes from its source
	algorithmHeaders                           // the checksum that is to be computed
	completionHeaders                          // of a multipart upload

	// ignoredHeaders ask for nothing, or only for what is the default.
	ignoredHeaders
	// unsupportedHeaders ask for what no operation does.
	unsupportedHeaders
)

// groupOf classifies a header. An x-amz header that is not known may ask for anything.
func groupOf(name string, values []string) headerGroups {
	only := func(group headerGroups, allowed ...string) headerGroups {
		if len(values) == 1 && slices.Contains(allowed, values[0]) {
			return group
		}
		return unsupportedHeaders
	}
	switch name {
	case "If-Match":
		return conditionHeaders
	case "If-None-Match":
		return only(conditionHeaders, "*")
	case "If-Modified-Since", "If-Unmodified-Since", "Content-Range":
		return unsupportedHeaders
	}
	name, isAmz := strings.CutPrefix(name, "X-Amz-")
	switch {
	case !isAmz:
		return ignoredHeaders
	case strings.HasPrefix(name, "Meta-"):
		return objectHeaders
	}
	switch name {
	case "Date", "Content-Sha256", "Security-Token", "Region-Set", "User-Agent", "Api-Version", "Request-Payer",
		"Decoded-Content-Length", "Trailer", "Sdk-Checksum-Algorithm":
		return ignoredHeaders
	case "Acl":
		return only(ignoredHeaders, "private")
	case "Tagging":
		return only(ignoredHeaders, "")
	case "Bucket-Object-Lock-Enabled":
		return only(ignoredHeaders, "false")
	case "Object-Ownership":
		return only(ignoredHeaders, "BucketOwnerEnforced")
	case "Storage-Class":
		return only(objectHeaders, "STANDARD")
	case "Checksum-Crc32", "Checksum-Crc32c", "Checksum-Crc64nvme", "Checksum-Sha1", "Checksum-Sha256":
		return bodyHeaders
	case "Checksum-Algorithm", "Checksum-Type":
		return algorithmHeaders
	case "Mp-Object-Size":
		return completionHeaders
	case "Copy-Source", "Copy-Source-If-Match", "Copy-Source-If-None-Match", "Copy-Source-If-Modified-Since", "Copy-Source-If-Unmodified-Since":
		return sourceHeaders
	case "Copy-Source-Range":
		return sourceRangeHeader
	case "Metadata-Directive", "Tagging-Directive":
		return directiveHeaders
	}
	return unsupportedHeaders
}

// acceptHeaders refuses a request that has a header outside the given groups.
func (x *request) acceptHeaders(groups headerGroups) error {
	h := x.r.Header
	if groups&bodyHeaders != 0 { // some clients name the algorithm beside the checksum
		groups |= algorithmHeaders
	}
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if groupOf(name, h[name])&(groups|ignoredHeaders) == 0 {
			return notImplemented("this use of the header " + strings.ToLower(name))
		}
		if !isHeader(name, h[name]) { // possible only if it came from a presigned URL's query
			return invalidArgument("%.80q has a character that a header cannot carry", strings.ToLower(name))
		}
	}
	if len(h["If-None-Match"]) > 0 && (len(h["If-Match"]) > 0 || x.r.Method == http.MethodDelete) {
		return notImplemented("this use of the header if-none-match")
	}
	return nil
}

// isHeader reports whether HTTP allows a field with that name and those values.
func isHeader(name string, values []string) bool {
	control := func(r rune) bool { return (r < ' ' && r != '\t') || r == 0x7f }
	notInName := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r) }
	return !strings.ContainsFunc(name, notInName) && !strings.ContainsFunc(strings.Join(values, ""), control)
}

// headersIn returns a copy of the request's headers of the given groups.
func (x *request) headersIn(groups headerGroups) http.Header {
	h := http.Header{}
	for name, values := range x.r.Header {
		if groupOf(name, values)&groups != 0 {
			h[name] = values
		}
	}
	return h
}
