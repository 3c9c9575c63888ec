package wire_test

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func putMetadata() []byte {
	return (&wire.Metadata{ContentEncoding: "gzip", User: map[string]string{"a": "b"}}).Append(nil)
}

func largestMetadata() wire.Metadata {
	text := strings.Repeat("x", maxText)
	m := wire.Metadata{
		Modified: time.UnixMilli(1e12).UTC(), ETag: text, ContentEncoding: text, ContentDisposition: text, CacheControl: text,
		ContentLanguage: text[:256], Expires: text[:256], User: map[string]string{},
	}
	for i := range wire.MaxUserNames {
		m.User[fmt.Sprintf("%04d", i)] = "a:é"
	}
	return m
}

func metadataSamples() []wire.Metadata {
	return []wire.Metadata{{}, {CacheControl: "no-store"}, {User: map[string]string{"empty": ""}}, largestMetadata()}
}

func TestMetadataRoundTrip(t *testing.T) {
	for i, want := range metadataSamples() {
		got := largestMetadata()
		if err := got.Parse(want.Append(nil)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("sample %d became %.200v, %v", i, got, err)
		}
	}
	var m wire.Metadata
	if err := m.Parse(append(putMetadata(), 99, 0, 1, 0)); err != nil || m.ContentEncoding != "gzip" {
		t.Errorf("with a later release's field: %v, %v", m, err)
	}
}

func TestLargestHeadIsWithinItsBound(t *testing.T) {
	d := wire.Descriptor{
		Version: 1, Size: wire.MaxValue, Chunked: wire.MaxValue, Expiry: 1, Flags: 1, Fresh: 1,
		ContentType: make([]byte, wire.MaxContentType), Validator: make([]byte, 2<<10), Metadata: make([]byte, wire.MaxMetadata),
	}
	head := d.AppendHead(nil)
	if err := d.ParseHead(head); err != nil || len(head) > wire.MaxDescriptorHead {
		t.Errorf("a head of %d bytes: %v", len(head), err)
	}
}

func TestPutRefusesBadMetadata(t *testing.T) {
	user := func(name, value string) []byte {
		return (&wire.Metadata{User: map[string]string{name: value}}).Append(nil)
	}
	many := wire.Metadata{User: map[string]string{}}
	for i := range wire.MaxUserNames + 1 {
		many.User[fmt.Sprint(i)] = ""
	}
	for _, c := range []struct {
		metadata []byte
		code     wire.Code
		message  string
	}{
		{(&wire.Metadata{CacheControl: "a\r\nSet-Cookie: b"}).Append(nil), wire.CodeBadRequest, "Cache-Control holds the control character"},
		{(&wire.Metadata{ETag: strings.Repeat("x", maxText+1)}).Append(nil), wire.CodeBadRequest, "ETag is over the limit"},
		{(&wire.Metadata{Modified: time.Unix(1, 0)}).Append(nil), wire.CodeBadRequest, "cannot set the time"},
		{user("a", "b\nc"), wire.CodeBadRequest, "metadata a holds the control character"},
		{user("a b", "c"), wire.CodeBadRequest, "not a name"},
		{user("aBc", "c"), wire.CodeBadRequest, "not a name"},
		{user("", "c"), wire.CodeBadRequest, "not a name"},
		{user("a", strings.Repeat("x", wire.MaxUserMetadata)), wire.CodeBadRequest, "2049 bytes"},
		{many.Append(nil), wire.CodeBadRequest, "257 entries"},
		{putMetadata()[:5], wire.CodeBadRequest, "malformed"},
		{append(putMetadata(), 99, 0, 0), wire.CodeUnsupported, "unknown"},
		{append(putMetadata(), putMetadata()...), wire.CodeUnsupported, "repeated"},
	} {
		put := wire.Put{Key: []byte("k"), Extras: wire.Extras{Metadata: c.metadata}}
		if err := put.Parse(put.Append(nil)); !errors.Is(err, c.code) || !strings.Contains(err.Error(), c.message) {
			t.Errorf("%.40q: got %v, want %q", c.metadata, err, c.message)
		}
	}
}

func TestLastModified(t *testing.T) {
	const version = (86400*4_000_000)<<10 | 1023 // a day after the start of 2020, by the node with the last tag
	var m wire.Metadata
	if got, want := m.LastModified(version), time.Date(2020, 1, 2, 0, 0, 0, 125, time.UTC); !got.Equal(want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got := m.LastModified(1<<62 | version); !got.IsZero() {
		t.Errorf("a hash of a validator gave the time %v", got)
	}
	m.Modified = time.Unix(5, 0)
	if got := m.LastModified(version); !got.Equal(m.Modified) {
		t.Errorf("got %v, want the origin's time", got)
	}
}

// maxText is the documented limit of the ETag and of most standard headers.
const maxText = 1 << 10
