package gocache

import (
	"bufio"
	"io"
	"strings"
	"testing"
)

// Any input is refused or gives requests that are safe to use.
func FuzzRequests(f *testing.F) {
	f.Add(`{"ID":1,"Command":"put","ActionID":"` + strings.Repeat("A", 43) + `=","BodySize":2}` + "\n\n\"aGk=\"\n" + `{"ID":2,"Command":"close"}` + "\n")
	f.Fuzz(func(t *testing.T, input string) {
		in := bufio.NewReader(strings.NewReader(input))
		for {
			q, err := readRequest(in)
			if err != nil || q == nil || q.Command == "close" {
				return
			}
			_ = q.action() // it panics on a short ID
			err = readBody(in, q.BodySize, func(body io.Reader) {
				if data, _ := io.ReadAll(body); int64(len(data)) > q.BodySize+2 {
					t.Errorf("a body of %d bytes has given %d", q.BodySize, len(data))
				}
			})
			if err != nil {
				return
			}
		}
	})
}
