package httpserver

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"reflect"
	"strings"
	"testing"
)

// startOracle runs net/http alone, in memory. The function that it returns sends it some
// bytes, and returns all of its answers, which end with that to a request to close.
func startOracle(t testing.TB, handler http.HandlerFunc) (ask func(requests string) string) {
	l := newReturnListener(&net.TCPAddr{})
	server := &http.Server{Handler: handler}
	go server.Serve(l) //nolint:errcheck // it ends with the test
	t.Cleanup(func() { _ = server.Close() })
	return func(requests string) string {
		client, served := net.Pipe()
		l.add(served)
		go io.WriteString(client, requests+lastRequest) //nolint:errcheck // net/http may close first
		answers, _ := io.ReadAll(client)                // a pipe has no errors
		return string(answers)
	}
}

const lastRequest = "GET /last HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"

var plainReads = []string{
	"GET /cache/k HTTP/1.1\r\nHost: localhost\r\n\r\n",
	"HEAD //a/../b%2Fc%20d?x=1&y=%zz#z HTTP/1.1\r\nhost:[::1]:80  \r\nrange: bytes=0-1\r\nconnection: Keep-Alive\r\nEmpty:\r\n\r\n",
	"GET /b/é(1)? HTTP/1.1\r\nX-Amz-Date: 20260101T000000Z\r\nAuthorization: AWS4-HMAC-SHA256 a=b,  c\r\nHost: b.s3.test:9000\r\n\r\n",
}

var otherRequests = func() (requests []string) {
	for _, field := range []string{
		"Content-Length: 0", "content-length: 1", "Transfer-Encoding: chunked", "Content-Length : 1", "Expect: 100-continue", "Upgrade: h2c", "Trailer: A",
		"Pragma: no-cache", "Connection: close", "Connection: keep-alive, close", "Host: other", "A: 1\r\na: 2", "A: 1\r\n 2", "A: 1\nB: 2", "A: 1\rB: 2",
		"A:\t1", "A: \x00", ": 1", "A", "\nGET / HTTP/1.1",
	} {
		requests = append(requests, "GET / HTTP/1.1\r\nHost: h\r\n"+field+"\r\n\r\n")
	}
	for _, line := range []string{
		"PUT / HTTP/1.1", "GET / HTTP/1.0", "GET http://a/ HTTP/1.1", "GET /a b HTTP/1.1", "GET /%zz HTTP/1.1", "GET /\r HTTP/1.1", "GET /  HTTP/1.1", "\r\nGET / HTTP/1.1",
	} {
		requests = append(requests, line+"\r\nHost: h\r\n\r\n")
	}
	many := "GET / HTTP/1.1\r\nHost: h\r\n"
	for i := range maxPlainFields + 1 {
		many += fmt.Sprintf("A%d: 1\r\n", i)
	}
	return append(requests, many+"\r\n", "GET / HTTP/1.1\r\n\r\n", "GET / HTTP/1.1\r\nHost: a b\r\n\r\n", "GET / HTTP/1.1\r\nHost: h\r\n")
}()

func TestOnlyPlainReadsAreParsed(t *testing.T) {
	for plain, requests := range map[bool][]string{true: plainReads, false: otherRequests} {
		for _, request := range requests {
			if r, _ := new(parser).parse([]byte(request)); (r != nil) != plain {
				t.Errorf("%q gave %+v", request, r)
			}
		}
	}
}

// Whatever the parser takes, net/http's server takes too, as the same request of the same length.
func FuzzParserAgreesWithNetHTTP(f *testing.F) {
	for _, seed := range append(otherRequests, plainReads...) {
		f.Add(seed + "GET /next")
	}
	var seen []*http.Request
	ask := startOracle(f, func(_ http.ResponseWriter, r *http.Request) { seen = append(seen, r) })
	var p parser
	f.Fuzz(func(t *testing.T, input string) {
		defer p.release()
		got, length := p.parse([]byte(input))
		if got == nil {
			return
		}
		seen = nil
		answers := ask(input[:length])
		if len(seen) != 2 || seen[1].RequestURI != "/last" || !isPlainRead(seen[0]) {
			t.Fatalf("net/http took %q for %d requests, and answered %q", input[:length], len(seen)-1, answers)
		}
		want := seen[0].WithContext(context.Background())
		want.RemoteAddr = ""
		got = got.WithContext(context.Background())
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("%q gave\n%+v %#v, and net/http\n%+v %#v", input, got, got.URL, want, want.URL)
		}
	})
}

// reply is a response as a client sees it.
type reply struct {
	status, body string
	header       http.Header
	chunked      bool
	whole, last  bool
}

func parseReply(t *testing.T, method, answers string) (_ reply, rest string) {
	in := bufio.NewReader(strings.NewReader(answers))
	resp, err := http.ReadResponse(in, &http.Request{Method: method})
	if err != nil {
		t.Fatalf("%q: %v", answers, err)
	}
	defer resp.Body.Close() //nolint:errcheck // reading it tells
	if _, err := http.ParseTime(resp.Header.Get("Date")); err != nil {
		t.Errorf("%q has no date", answers)
	}
	resp.Header.Del("Date")
	body, err := io.ReadAll(resp.Body)
	after, _ := io.ReadAll(in) // a string has no errors
	return reply{resp.Status, string(body), resp.Header, len(resp.TransferEncoding) > 0, err == nil, resp.Close}, string(after)
}

// Each byte of script is one call by a handler.
func FuzzResponseAgreesWithNetHTTP(f *testing.F) {
	for _, script := range []string{"", "i", "j", "ki", "jij", "iki", "jjl", "ai", "a", "aii", "bj", "fi", "gai", "bgi", "hcdi", "ei", "id", "ahki", "mnoj", "mai", "amj", "nni", "od", "do", "ngo", "mf"} {
		f.Add(script, false, "a\r\nB: \xff ")
		f.Add(script, true, "")
	}
	f.Fuzz(func(t *testing.T, script string, head bool, text string) {
		text = strings.Map(func(r rune) rune {
			if (r < ' ' && r != '\r' && r != '\n') || r == 0x7f {
				return -1 // the client would refuse them
			}
			return r
		}, text)
		handle := func(w http.ResponseWriter, _ *http.Request) {
			var err error
			calls := []func(){
				func() { w.Header().Set("Content-Length", "6") },
				func() { w.Header().Set("Content-Type", "a/b") },
				func() { w.Header().Set("Connection", "close") },
				func() { w.Header()["x-Text"], w.Header()["No name"] = []string{text, "2"}, []string{"3"} },
				func() { w.Header().Set("Content-Encoding", "br") },
				func() { w.WriteHeader(http.StatusNoContent) },
				func() { w.WriteHeader(http.StatusNotModified) },
				func() { w.WriteHeader(http.StatusNotFound) },
				func() { _, err = w.Write([]byte("<html>")) },
				func() { _, err = w.Write(make([]byte, 3000)) },
				func() { err = http.NewResponseController(w).Flush() },
				func() { _, err = w.Write(nil) },
				func() { (&Exchange{Response: w}).Set("Content-Length", "3000") },
				func() { (&Exchange{Response: w}).Set("Content-Type", "c/d") },
				func() { (&Exchange{Response: w}).Set("x-Text", text) },
			}
			for i := 0; i < min(len(script), 16) && err == nil; i++ {
				calls[int(script[i]-'a')%len(calls)]()
			}
		}
		method := map[bool]string{false: http.MethodGet, true: http.MethodHead}[head]
		var out strings.Builder
		w := response{out: &out}
		w.begin(method)
		handle(&w, nil)
		reusable := w.finish()
		got, extra := parseReply(t, method, out.String())
		want, next := parseReply(t, method, startOracle(t, handle)(method+" / HTTP/1.1\r\nHost: h\r\n\r\n"))
		if !reflect.DeepEqual(got, want) || extra != "" || reusable != (next != "") {
			t.Fatalf("got %+.80v, then %q, reusable: %v\nnet/http: %+.80v, then %.20q", got, extra, reusable, want, next)
		}
	})
}
