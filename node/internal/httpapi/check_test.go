package httpapi

import (
	"encoding/json"
	"testing"

	"github.com/elcache/elcache/wire"
)

// Both the body and the metadata in it have a field called Expires.
func TestCheckShowsTheExpiryAndTheExpiresHeader(t *testing.T) {
	body := checkBody{Version: "1", Expires: timeOf(1000), Metadata: wire.Metadata{ETag: "e", Expires: "0", User: map[string]string{"a": "b"}}}
	const want = `{"version":"1","size":0,"chunks":0,"flags":0,"expires":"1970-01-01T00:00:01Z","origin_etag":"e","expires_header":"0","meta":{"a":"b"},"ranges":null}`
	if got, err := json.Marshal(body); string(got) != want || err != nil {
		t.Errorf("the body is %s, %v", got, err)
	}
}
