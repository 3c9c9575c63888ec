package httpserver

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"
)

// echo answers with what it was asked, and who has read that. /wait waits for the test.
type echo struct {
	bare
	waiting, proceed chan struct{}
}

func newEcho() echo { return echo{waiting: make(chan struct{}), proceed: make(chan struct{})} }

func (e echo) Serve(x *Exchange) {
	if x.Request.URL.Path == "/wait" {
		e.waiting <- struct{}{}
		select {
		case <-e.proceed:
		case <-x.Context().Done():
			return
		}
	}
	body, _ := io.ReadAll(x.RawBody()) // the answer shows what is missing
	_, isDirect := x.Response.(*response)
	x.Set("Direct", fmt.Sprint(isDirect))
	x.Send(Answer{http.StatusOK, "text/plain", x.Request.URL.Path + x.Request.Header.Get("Note") + string(body)})
}

type testClient struct {
	*net.TCPConn
	t  *testing.T
	in *bufio.Reader
}

// dialDirect returns a connection that has been taken from net/http.
func dialDirect(t *testing.T, address string) testClient {
	nc, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = nc.Close() })
	_ = nc.SetDeadline(time.Now().Add(time.Minute))
	c := testClient{nc.(*net.TCPConn), t, bufio.NewReader(nc)}
	c.send(plainGet("/first"))
	if !c.expect("/first") {
		t.Fatal("net/http has answered a plain read")
	}
	return c
}

func plainGet(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" }

func (c testClient) send(text string) {
	if _, err := io.WriteString(c, text); err != nil {
		c.t.Error(err)
	}
}

func (c testClient) expect(want string) (direct bool) {
	c.t.Helper()
	resp, err := http.ReadResponse(c.in, nil)
	if err != nil {
		c.t.Fatalf("waiting for %.40q: %v", want, err)
	}
	body, err := io.ReadAll(resp.Body)
	err = errors.Join(err, resp.Body.Close())
	if err != nil || string(body) != want {
		c.t.Fatalf("got %.40q, %v, want %.40q", body, err, want)
	}
	return resp.Header.Get("Direct") == "true"
}

func (c testClient) expectEnd() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); err != nil || len(rest) > 0 {
		c.t.Fatalf("in place of the end came %q, %v", rest, err)
	}
}

func awaitNoConnections(t *testing.T, s *Server) {
	t.Helper()
	for end := time.Now().Add(time.Minute); s.Governor.Budget.Connections.Used() != 0; time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("connections still hold %d bytes", s.Governor.Budget.Connections.Used())
		}
	}
}

func TestPipelineKeepsItsOrderWhileTheConnectionChangesHands(t *testing.T) {
	s, address := startFrontend(t, newEcho(), time.Hour, time.Hour)
	c, random := dialDirect(t, address), rand.New(rand.NewPCG(1, 2))
	var requests strings.Builder
	var answers []string
	for i := range 2000 {
		path, extra := fmt.Sprint("/", i), ""
		switch random.IntN(60) {
		case 0:
			extra = plainGet("/body")
			fmt.Fprintf(&requests, "GET %s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n%s", path, len(extra), extra)
		case 1:
			extra = "chunk"
			fmt.Fprintf(&requests, "PUT %s HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nchunk\r\n0\r\n\r\n", path)
		case 2, 3:
			extra = strings.Repeat("n", random.IntN(2*directBuffer))
			fmt.Fprintf(&requests, "GET %s HTTP/1.1\r\nHost: h\r\nNote: %s\r\n\r\n", path, extra)
		default:
			requests.WriteString(plainGet(path))
		}
		answers = append(answers, path+extra)
	}
	go func() {
		c.send(requests.String())
		_ = c.CloseWrite() // expectEnd shows a failure
	}()
	changes, was := 0, true
	for _, answer := range answers {
		if c.expect(answer) != was {
			changes, was = changes+1, !was
		}
	}
	if changes < 20 {
		t.Errorf("the connection changed hands %d times", changes)
	}
	c.expectEnd()
	awaitNoConnections(t, s)
}

func TestDirectConnectionTimesOut(t *testing.T) {
	const limit = 500 * time.Millisecond
	t.Run("when idle", func(t *testing.T) {
		t.Parallel()
		s, address := startFrontend(t, newEcho(), limit, time.Hour)
		c := dialDirect(t, address)
		time.Sleep(limit / 10) // so that the deadline from the first request is too early
		last := time.Now()
		c.send(plainGet("/second"))
		c.expect("/second")
		c.expectEnd()
		if time.Since(last) < limit {
			t.Errorf("it was closed after %v", time.Since(last))
		}
		awaitNoConnections(t, s)
	})
	t.Run("in a header", func(t *testing.T) {
		t.Parallel()
		s, address := startFrontend(t, newEcho(), time.Hour, limit)
		c := dialDirect(t, address)
		c.send("GET /second HTTP/1.1\r\n")
		c.expectEnd()
		_ = c.Close()
		awaitNoConnections(t, s)
	})
}

func TestDirectConnectionGoesOnAfterASlowRequest(t *testing.T) {
	e := newEcho()
	_, address := startFrontend(t, e, time.Hour, time.Hour)
	c := dialDirect(t, address)
	for _, pipelined := range []bool{false, true} {
		c.send(plainGet("/wait"))
		<-e.waiting
		time.Sleep(4 * watchDelay)
		if pipelined {
			c.send(plainGet("/next"))
		}
		e.proceed <- struct{}{}
		c.expect("/wait")
		if !pipelined {
			c.send(plainGet("/next"))
		}
		c.expect("/next")
	}
}

func TestCloseLetsADirectRequestFinish(t *testing.T) {
	for _, inTime := range []bool{true, false} {
		e := newEcho()
		s, address := startFrontend(t, e, time.Hour, time.Hour)
		idle, busy := dialDirect(t, address), dialDirect(t, address)
		busy.send(plainGet("/wait"))
		<-e.waiting
		ctx, cancel := context.WithCancel(t.Context())
		closed := make(chan error)
		go func() { closed <- s.Close(ctx) }()
		idle.expectEnd()
		if inTime {
			close(e.proceed)
			busy.expect("/wait")
			busy.expectEnd()
		}
		cancel()
		if err := <-closed; err != nil {
			t.Error(err)
		}
		awaitNoConnections(t, s)
	}
}
