package hub

import (
	"cmp"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// The hub's headers.
const (
	HeaderCommit       = "X-Repo-Commit"
	HeaderLinkedETag   = "X-Linked-Etag"
	HeaderLinkedSize   = "X-Linked-Size"
	HeaderErrorCode    = "X-Error-Code"
	HeaderErrorMessage = "X-Error-Message"
)

// EntryNotFound is the error code for a path that a revision does not have.
const EntryNotFound = "EntryNotFound"

// Summary is what is kept of the headers of the hub's answer, as its document's metadata.
// Nothing else is passed on, and so nothing that would lead a client to Xet or to a CDN.
type Summary struct {
	Refusal            int // the status of a 4xx, or 0
	ErrorCode, Message string
	Commit, ETag, Size string
	Next               string // the query of a listing's next page
}

// IsEmptyFile reports whether the ETag is git's hash of no bytes.
func (s Summary) IsEmptyFile() bool {
	return strings.Contains(s.ETag, "e69de29bb2d1d6434b8b29ae775ad8c2e48c5391")
}

// IsRefusal reports whether a status is the hub's definite answer to the request, such as "no such
// repository", and not a failure of the hub. Clients act on refusals, so they are cached and passed
// on.
func IsRefusal(status int) bool {
	switch status {
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound, http.StatusGone:
		return true
	}
	return false
}

var nextLink = regexp.MustCompile(`<([^>]*)>[^<]*;\s*rel="?next\b`)

// Summarize reads the hub's answer to a call.
func Summarize(call Call, status int, h http.Header) (s Summary, _ error) {
	switch {
	case IsRefusal(status):
		s = Summary{Refusal: status, ErrorCode: headerText(h.Get(HeaderErrorCode)), Message: headerText(h.Get(HeaderErrorMessage))}
		// The hub answers 401 for a repository that is private or missing. The Python client reads
		// that as "not found" only at the hub's own URLs, so the node adds the error code.
		if status == http.StatusUnauthorized && s.Message != "Invalid credentials in Authorization header" {
			s.ErrorCode = cmp.Or(s.ErrorCode, "RepoNotFound")
		}
	case call == FileInfo:
		s.ETag, s.Size = cmp.Or(h.Get(HeaderLinkedETag), h.Get("ETag")), h.Get(HeaderLinkedSize)
	default:
		if match := nextLink.FindStringSubmatch(strings.Join(h.Values("Link"), ", ")); match != nil {
			next, err := url.Parse(match[1])
			if err != nil || next.RawQuery == "" {
				return s, errNoCursor
			}
			s.Next = next.Query().Encode()
		}
	}
	return s, nil
}

// headerText shortens text, and replaces the characters that a header cannot carry.
func headerText(text string) string {
	const limit = 500
	return strings.Map(func(r rune) rune {
		if r > unicode.MaxASCII || unicode.IsControl(r) {
			return '?'
		}
		return r
	}, text[:min(len(text), limit)])
}

func (s *Summary) fields() map[string]*string {
	return map[string]*string{"error-code": &s.ErrorCode, "message": &s.Message, "commit": &s.Commit, "etag": &s.ETag, "size": &s.Size, "next": &s.Next}
}

// Entries returns s in the form of a value's user metadata, which is how it is stored.
func (s Summary) Entries() map[string]string {
	entries := map[string]string{}
	for name, value := range s.fields() {
		if *value != "" {
			entries[name] = *value
		}
	}
	if s.Refusal != 0 {
		entries["refusal"] = strconv.Itoa(s.Refusal)
	}
	return entries
}

// SummaryIn undoes Entries.
func SummaryIn(entries map[string]string) (s Summary) {
	for name, value := range s.fields() {
		*value = entries[name]
	}
	if status, err := strconv.Atoi(entries["refusal"]); err == nil && IsRefusal(status) {
		s.Refusal = status
	}
	return s
}
