package s3api_test

import (
	"bytes"
	"net/http"
	"net/url"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// store puts a value under the cache's key through the HTTP port.
func (n *testNode) store(key string, value []byte, headers ...string) {
	n.t.Helper()
	n.plain(http.MethodPut, "/cache/"+url.PathEscape(key), value, headers...).want(n.t, http.StatusCreated, "")
}

func oddKeys() []string {
	return []string{"a b", "a+b", "100%", "%2F", "a//b", "/lead", "dir/", "a/./b", "../up", "ключ/日本語", "a&b=c?d#e;f", `<x>"'`, "~*!()$,:@"}
}

func TestAnObjectIsTheCachesKey(t *testing.T) {
	nodes := startCluster(t, 2, withTokens)
	for i, key := range oddKeys() {
		value := randomBytes(byte(i), i*i*40*kib)
		nodes[0].store(bucket+"/"+key, value)
		if got := nodes[1].object(key); !bytes.Equal(got, value) {
			t.Errorf("%q gave %d other bytes", key, len(got))
		}
	}
	_, err := nodes[0].s3.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(bucket), Key: new("absent")})
	wantCode(t, err, "NoSuchKey")
	_, err = nodes[0].s3.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new("other"), Key: new("a b")})
	wantCode(t, err, "NoSuchBucket")
}
