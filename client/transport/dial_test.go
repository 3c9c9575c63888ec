package transport_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

func TestDialUnixSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	l := listen(t, "unix", "sock")
	for _, address := range []string{"./sock", "unix:sock"} {
		conn, p, err := dialWith(t, l, address, transport.Options{}, welcome)
		must(t, err)
		if conn.Hello().Node != 7 {
			t.Errorf("greeted by %+v", conn.Hello())
		}
		stillWorks(conn, p)
	}
}

func TestDialProvesSecrets(t *testing.T) {
	token, secret := transport.Options{Token: "s"}, transport.Options{Token: "unused", ClusterSecret: "s"}
	for name, c := range map[string]struct {
		options transport.Options
		knows   string // the node's secret; with none, it accepts all and proves nothing
		bluffs  bool
		want    error
	}{
		"token":                     {token, "s", false, nil},
		"cluster secret":            {secret, "s", false, nil},
		"wrong token":               {token, "other", false, wire.CodeUnauthorized},
		"token that is not needed":  {token, "", false, nil},
		"secret that is not proved": {secret, "", false, wire.CodeUnauthorized},
		"false proof":               {token, "other", true, wire.CodeUnauthorized},
	} {
		t.Run(name, func(t *testing.T) {
			l := listen(t, "tcp", "127.0.0.1:0")
			conn, _, err := dialWith(t, l, l.Addr().String(), c.options, func(p peer) {
				welcome(p)
				f := p.read()
				var hello wire.Hello
				must(t, hello.Parse(f.payload))
				if hello.Peer != (c.options.ClusterSecret != "") {
					t.Errorf("Peer is %v", hello.Peer)
				}
				owed, proof := hello.Prove(c.knows, wire.Nonce{1})
				if c.knows == "" {
					proof = wire.Proof{}
				} else if !c.bluffs && !owed.Equal(hello.Proof) {
					p.write(f.refusal(wire.CodeUnauthorized, "wrong"))
					return
				}
				p.write(f.reply((&wire.HelloReply{Access: wire.AccessWrite, Proof: proof}).Append(nil)))
			})
			if !errors.Is(err, c.want) || (err == nil && conn.Hello().Access != wire.AccessWrite) {
				t.Errorf("got %v, want %v", err, c.want)
			}
		})
	}
}

func TestDialRefused(t *testing.T) {
	t.Chdir(t.TempDir())
	l := listen(t, "unix", "sock")
	l.(*net.UnixListener).SetUnlinkOnClose(false)
	must(t, l.Close())
	_, err := transport.Dial(t.Context(), "./sock", transport.Options{})
	wantError(t, err, syscall.ECONNREFUSED, false)
}

func TestDialHTTPServer(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	_, err := transport.Dial(t.Context(), server.Listener.Addr().String(), transport.Options{})
	if err == nil || !strings.Contains(err.Error(), "an HTTP server answered") {
		t.Errorf("got %v", err)
	}
}

func TestDialOtherProtocol(t *testing.T) {
	l := listen(t, "tcp", "127.0.0.1:0")
	_, _, err := dialWith(t, l, l.Addr().String(), transport.Options{}, func(p peer) {
		p.write([]byte("220 this is a mail server, and ready\r\n"))
	})
	if err == nil || !strings.Contains(err.Error(), "does not speak") {
		t.Errorf("got %v", err)
	}
}

func TestDialSilentServer(t *testing.T) {
	l := listen(t, "tcp", "127.0.0.1:0")
	_, err := transport.Dial(t.Context(), l.Addr().String(), transport.Options{StallTimeout: 200 * time.Millisecond})
	wantError(t, err, context.DeadlineExceeded, false)
}
