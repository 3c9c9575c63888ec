package node

import (
	"bytes"
	"net/http"
	"testing"
)

// BenchmarkSmallHTTPGet counts the allocations of the whole process, for one GET through a
// real socket. The client makes none.
func BenchmarkSmallHTTPGet(b *testing.B) {
	n := startNode(b, testConfig(b))
	n.expect(http.StatusCreated, http.MethodPut, "/cache/k", append(bytes.Repeat([]byte("v"), 99), 0))
	c, request := dialRaw(b, "tcp", n.HTTPAddr()), []byte("GET /cache/k HTTP/1.1\r\nHost: localhost\r\n\r\n")
	b.ReportAllocs()
	for b.Loop() {
		if _, err := c.Write(request); err != nil {
			b.Fatal(err)
		}
		if _, err := c.r.ReadSlice(0); err != nil {
			b.Fatal(err)
		}
	}
}
