// Package metaheader converts between a value's metadata and HTTP headers, for the
// front ends and for origins' replies.
package metaheader

import (
	"net/http"
	"strings"
	"time"

	"github.com/elcache/elcache/wire"
)

// UserPrefix starts the names of the headers that carry the user's own entries.
const UserPrefix = "X-ElCache-Meta-"

// Read returns the standard headers in h, and as the user's entries those whose names
// start with userPrefix. The result has not been checked.
func Read(h http.Header, userPrefix string) wire.Metadata {
	m := wire.Metadata{
		ContentEncoding:    strings.Join(h["Content-Encoding"], ", "),
		ContentDisposition: h.Get("Content-Disposition"),
		CacheControl:       strings.Join(h["Cache-Control"], ", "),
		ContentLanguage:    strings.Join(h["Content-Language"], ", "),
		Expires:            h.Get("Expires"),
	}
	if strings.EqualFold(m.ContentEncoding, "identity") {
		m.ContentEncoding = ""
	}
	for name, values := range h {
		if len(name) < len(userPrefix) || !strings.EqualFold(name[:len(userPrefix)], userPrefix) {
			continue
		}
		if m.User == nil {
			m.User = map[string]string{}
		}
		m.User[strings.ToLower(name[len(userPrefix):])] = strings.Join(values, ", ")
	}
	return m
}

// OfOrigin returns what to keep of an origin's 200 or 206. A field that cannot be
// stored is left out, since the object is still worth serving.
func OfOrigin(h http.Header) wire.Metadata {
	m := Read(h, UserPrefix)
	if len(m.User) == 0 {
		m = Read(h, "X-Amz-Meta-")
	}
	m.ETag = h.Get("ETag")
	// Some stores keep the framing of the upload as if it were the object's encoding.
	if rest, framed := strings.CutPrefix(m.ContentEncoding, "aws-chunked"); framed {
		m.ContentEncoding = strings.TrimLeft(rest, ", ")
	}
	for _, text := range []*string{&m.ETag, &m.ContentEncoding, &m.ContentDisposition, &m.CacheControl} {
		if alone := (wire.Metadata{ETag: *text}); alone.Check() != nil {
			*text = ""
		}
	}
	if alone := (wire.Metadata{ContentLanguage: m.ContentLanguage, Expires: m.Expires}); alone.Check() != nil {
		m.ContentLanguage, m.Expires = "", ""
	}
	if m.Check() != nil {
		m.User = nil
	}
	// Build tools and stores put 1970 for "unknown".
	if modified, err := http.ParseTime(h.Get("Last-Modified")); err == nil && modified.Unix() > 0 {
		m.Modified = modified
	}
	return m
}

// Dated encodes an origin's metadata, with a date that conditional requests can rely on: it
// advances whenever the object changes, even if the origin's own date does not. earlier is the
// key's encoded metadata so far, or nil. same says that the object has not changed since then.
func Dated(m wire.Metadata, earlier []byte, same bool, now time.Time) []byte {
	var old wire.Metadata
	if old.Parse(earlier) != nil {
		old.Modified = time.Time{}
	}
	switch {
	case m.Modified.After(old.Modified):
	case same && !old.Modified.IsZero():
		m.Modified = old.Modified
	case m.Modified.IsZero() && now.After(old.Modified):
		m.Modified = time.UnixMilli(now.UnixMilli() | 1) // a whole second would pass for an origin's date
	default: // it has changed twice in a second, or gone back, and the old date must not validate it
		m.Modified = old.Modified.Add(time.Second)
	}
	return m.Append(nil)
}

// WriteCaching sets the headers that say how long a reader may keep a value.
func WriteCaching(h http.Header, m *wire.Metadata) {
	if m.CacheControl != "" {
		h["Cache-Control"] = []string{m.CacheControl}
	}
	if m.Expires != "" {
		h["Expires"] = []string{m.Expires}
	}
}

// Write sets the headers that describe a value's bytes. WriteCaching and the
// validators are left to the caller, since answers without those bytes have them too.
func Write(h http.Header, m *wire.Metadata, userPrefix string) {
	if m.ContentEncoding != "" {
		h["Content-Encoding"] = []string{m.ContentEncoding}
	}
	if m.ContentDisposition != "" {
		h["Content-Disposition"] = []string{m.ContentDisposition}
	}
	if m.ContentLanguage != "" {
		h["Content-Language"] = []string{m.ContentLanguage}
	}
	for name, value := range m.User {
		h[userPrefix+name] = []string{value}
	}
}

// ParseStored decodes metadata that was checked when it was stored.
func ParseStored(m *wire.Metadata, encoded []byte) error {
	if err := m.Parse(encoded); err != nil {
		return wire.Errorf(wire.CodeInternal, "the value's stored metadata is damaged: %v", err)
	}
	return nil
}
