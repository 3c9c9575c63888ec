package wire

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"time"
)

// The limits of a value's metadata.
const (
	MaxUserMetadata = 2 << 10 // bytes in the user's names and values together
	MaxUserNames    = 256
	// MaxMetadata bounds the encoding. All that is within the other limits fits.
	MaxMetadata = 8 << 10

	maxShortText    = 256     // bytes in Content-Language, and in Expires
	maxMetadataText = 1 << 10 // bytes in the ETag, and in each of the other standard headers
)

// Metadata is what a value keeps beside its content type and flags. Descriptors and
// requests carry it encoded, so that only whoever shows it pays for decoding. The zero
// value takes no bytes. Each field that is set is
//
//	u8 tag | str value
//
// in the order of the tags. Modified is a u64 in Unix milliseconds, and each of the
// user's entries is name:value, in the order of the names. A reader skips unknown tags.
//
// The JSON names are those of HTTP's ?check and of elcache-cli stat --json.
type Metadata struct {
	// Modified is when an object last changed at its origin. A put cannot set it:
	// the time of a put is in its version. See LastModified.
	Modified time.Time `json:"modified,omitzero"`
	// ETag is the origin's entity tag, with its quotes.
	ETag               string `json:"origin_etag,omitempty"`
	ContentEncoding    string `json:"content_encoding,omitempty"`
	ContentDisposition string `json:"content_disposition,omitempty"`
	CacheControl       string `json:"cache_control,omitempty"`
	ContentLanguage    string `json:"content_language,omitempty"`
	// Expires is the header, for readers' caches. It does not set the TTL.
	Expires string `json:"expires_header,omitempty"`
	// User holds the user's own entries. A name is an HTTP token in lower case.
	User map[string]string `json:"meta,omitempty"`
}

const (
	metaModified = iota + 1
	metaETag
	metaContentEncoding
	metaContentDisposition
	metaCacheControl
	metaUser
	metaContentLanguage
	metaExpires
)

type textField struct {
	tag   uint8
	name  string
	value *string
	limit int
}

func (m *Metadata) texts() [6]textField {
	return [...]textField{
		{metaETag, "the ETag", &m.ETag, maxMetadataText},
		{metaContentEncoding, "Content-Encoding", &m.ContentEncoding, maxMetadataText},
		{metaContentDisposition, "Content-Disposition", &m.ContentDisposition, maxMetadataText},
		{metaCacheControl, "Cache-Control", &m.CacheControl, maxMetadataText},
		{metaContentLanguage, "Content-Language", &m.ContentLanguage, maxShortText},
		{metaExpires, "Expires", &m.Expires, maxShortText},
	}
}

// Check reports why m cannot be stored, or nil. All of it comes back in HTTP headers.
func (m *Metadata) Check() error {
	for _, f := range m.texts() {
		if err := checkText(f.name, []byte(*f.value), f.limit); err != nil {
			return err
		}
	}
	size := 0
	for name, value := range m.User {
		size += len(name) + len(value)
	}
	if size > MaxUserMetadata || len(m.User) > MaxUserNames {
		return Errorf(CodeBadRequest, "the user's metadata has %d bytes in %d entries, over the limit of %d in %d", size, len(m.User), MaxUserMetadata, MaxUserNames)
	}
	for name, value := range m.User {
		if name == "" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789"+nameMarks) != "" {
			return Errorf(CodeBadRequest, "%q is not a name for metadata: use lower-case letters, digits and %s", name, nameMarks)
		}
		if err := checkText("the metadata "+name, []byte(value), MaxUserMetadata); err != nil {
			return err
		}
	}
	return nil
}

// nameMarks is the punctuation that an HTTP token may have.
const nameMarks = "-_.!#$%&'*+^`|~"

// Append encodes m, which must pass Check.
func (m *Metadata) Append(b []byte) []byte {
	if !m.Modified.IsZero() {
		b = binary.BigEndian.AppendUint64(append(b, metaModified, 0, 8), uint64(m.Modified.UnixMilli()))
	}
	for _, f := range m.texts() {
		if f.tag == metaUser+1 {
			b = m.appendUser(b)
		}
		if *f.value != "" {
			b = appendStr(append(b, f.tag), *f.value)
		}
	}
	return b
}

func (m *Metadata) appendUser(b []byte) []byte {
	for _, name := range slices.Sorted(maps.Keys(m.User)) {
		b = appendStr(append(b, metaUser), name+":"+m.User[name])
	}
	return b
}

// Parse decodes m. The result passes Check, and does not point into b.
func (m *Metadata) Parse(b []byte) error {
	*m = Metadata{}
	if len(b) == 0 {
		return nil
	}
	if len(b) > MaxMetadata {
		return Errorf(CodeBadRequest, "the metadata is over the limit of %d bytes", MaxMetadata)
	}
	for c := (cursor{rest: b}); len(c.rest) > 0; {
		tag, value := c.u8(), c.str()
		if c.short || !m.set(tag, value) {
			return malformed("metadata")
		}
	}
	return m.Check()
}

// set reports whether the value is well formed.
func (m *Metadata) set(tag uint8, value []byte) bool {
	switch tag {
	case metaModified:
		if len(value) != 8 {
			return false
		}
		m.Modified = time.UnixMilli(int64(binary.BigEndian.Uint64(value))).UTC()
	case metaUser:
		name, text, ok := strings.Cut(string(value), ":")
		if m.User == nil {
			m.User = map[string]string{}
		}
		m.User[name] = text
		return ok
	default:
		for _, f := range m.texts() {
			if f.tag == tag {
				*f.value = string(value)
			}
		}
	}
	return true
}

// checkPutMetadata reports why a put cannot have the encoded metadata, or nil.
func checkPutMetadata(b []byte) error {
	var m Metadata
	switch err := m.Parse(b); {
	case err != nil:
		return err
	case !m.Modified.IsZero():
		return Errorf(CodeBadRequest, "a put cannot set the time of modification")
	case !bytes.Equal(m.Append(nil), b):
		return Errorf(CodeUnsupported, "the metadata has a field that is unknown, empty, repeated or out of order")
	}
	return nil
}

// The upper bits of a version count steps of 250 ns since 2020.
const (
	versionEpoch = 1577836800e9
	versionStep  = 250
	versionShift = 10
	// Versions from here up name an origin's validator, and say nothing of time.
	firstHashedVersion = 1 << 62
)

// LastModified returns when the value with this metadata and version last changed: at
// its origin, or else by its last put or append. It is zero if that is not known. version
// is the one that clients are given.
func (m *Metadata) LastModified(version uint64) time.Time {
	if !m.Modified.IsZero() || version == 0 || version >= firstHashedVersion {
		return m.Modified
	}
	// The middle of the step is never a whole second, so it cannot pass for an HTTP date.
	return time.Unix(0, versionEpoch+int64(version>>versionShift)*versionStep+versionStep/2).UTC()
}

// checkText refuses control characters, because the text comes back as an HTTP header.
func checkText(what string, text []byte, limit int) error {
	if len(text) > limit {
		return Errorf(CodeBadRequest, "%s is over the limit of %d bytes", what, limit)
	}
	for _, b := range text {
		if (b < ' ' && b != '\t') || b == 0x7f {
			return Errorf(CodeBadRequest, "%s holds the control character %#02x", what, b)
		}
	}
	return nil
}
