package s3api

import (
	"encoding/xml"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/telemetry"
)

// Any document is read to its end or refused as the client's fault.
func FuzzXMLBody(f *testing.F) {
	f.Add(`<?xml version="1.0"?><L xmlns="x"><Part><ETag>&quot;a&quot;</ETag><PartNumber> 1 </PartNumber><ChecksumSHA1>a</ChecksumSHA1></Part></L>`)
	f.Add(`<!DOCTYPE L [<!ENTITY a "b">]><L><Part><![CDATA[<]]>&a;</Part></L>`)
	f.Fuzz(func(t *testing.T, document string) {
		err := decodeList(newBoundedXML(strings.NewReader(document)), "L", func(e *element) error {
			p, err := parseChosenPart(e)
			if err == nil && (p.PartNumber < 1 || p.PartNumber > maxParts) {
				t.Errorf("part %d was accepted", p.PartNumber)
			}
			return err
		})
		if err != nil && translate(err).status != http.StatusBadRequest {
			t.Errorf("got %+v", translate(err))
		}
	})
}

func FuzzCopySource(f *testing.F) {
	f.Add("/own/a%20b+c", "bytes=1-2", uint64(3))
	f.Fuzz(func(t *testing.T, field, span string, size uint64) {
		if bucket, name, err := parseCopySource(field); err == nil {
			again, nameAgain, err := parseCopySource(url.PathEscape(bucket + "/" + name))
			if err != nil || again != bucket || nameAgain != name || strings.Contains(bucket, "/") {
				t.Errorf("%q and %q came back as %q and %q, %v", bucket, name, again, nameAgain, err)
			}
		}
		if r, err := parseSourceRange(span, size); err == nil && (r.Offset > size || r.Length > size-r.Offset) {
			t.Errorf("%+v is outside %d bytes", r, size)
		}
	})
}

func TestSlowAnswerKeepsClientWaiting(t *testing.T) {
	for root, failure := range map[string]error{"Result": nil, "Error": coordinator.EvictedPart(1)} {
		synctest.Test(t, func(t *testing.T) {
			w := httptest.NewRecorder()
			x := &request{frontend: &frontend{}, Exchange: &httpserver.Exchange{Response: w}, w: w}
			x.Requests = telemetry.NewRequests(1)
			err := x.answerWithKeepAlive("Result", func() (any, error) {
				time.Sleep(35 * time.Second)
				return struct{ Code string }{"done"}, failure
			})
			var got struct{ XMLName xml.Name }
			err = errors.Join(err, xml.Unmarshal(w.Body.Bytes(), &got))
			if err != nil || !w.Flushed || got.XMLName.Local != root || !strings.HasPrefix(w.Body.String(), xml.Header+"  <") {
				t.Errorf("got %q, %v", w.Body, err)
			}
		})
	}
}
