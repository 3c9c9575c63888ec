package node

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

// Hits share their buffers, so one that waits for its client must keep its own.
func TestHTTPHitsOfOthersLeaveAWaitingOneIntact(t *testing.T) {
	n := startNode(t, testConfig(t))
	var values [][]byte
	for i, size := range []int{60_000, 59_000, 4000, 10, 0, 200_000} {
		values = append(values, bytes.Repeat([]byte{'a' + byte(i)}, size))
		n.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/", i), values[i])
	}
	request := func(i int) string { return fmt.Sprintf("GET /cache/%d HTTP/1.1\r\nHost: localhost\r\n\r\n", i) }
	const backlog = 300 // more than a socket takes
	slow, quick := dialRaw(t, "tcp", n.HTTPAddr()), dialRaw(t, "tcp", n.HTTPAddr())
	if _, err := io.WriteString(slow, strings.Repeat(request(0), backlog)); err != nil {
		t.Fatal(err)
	}
	for round := range 2 * backlog {
		i := 1 + round%(len(values)-1)
		if _, err := io.WriteString(quick, request(i)); err != nil {
			t.Fatal(err)
		}
		from, want := quick.r, values[i]
		for range 1 + round/backlog {
			resp, err := http.ReadResponse(from, nil)
			if err != nil {
				t.Fatal(err)
			}
			got, err := io.ReadAll(resp.Body)
			err = errors.Join(err, resp.Body.Close())
			if err != nil || !bytes.Equal(got, want) {
				t.Fatalf("got %d bytes, %.8q, %v, in place of %d, %.8q", len(got), got, err, len(want), want)
			}
			from, want = slow.r, values[0]
		}
	}
}
