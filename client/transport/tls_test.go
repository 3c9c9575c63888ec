package transport

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
)

// faltering is a socket whose writes often time out after a random part.
type faltering struct {
	net.Conn
	random *rand.Rand // nil until then
}

func (f *faltering) Write(p []byte) (int, error) {
	if f.random == nil || f.random.IntN(2) == 0 {
		return f.Conn.Write(p)
	}
	n, err := f.Conn.Write(p[:f.random.IntN(len(p))])
	return n, errors.Join(err, os.ErrDeadlineExceeded)
}

func TestSecureOutlastsWritesThatTimeOut(t *testing.T) {
	donor := httptest.NewTLSServer(nil) // for its certificate
	donor.Close()
	l, err := tls.Listen("tcp", "127.0.0.1:0", donor.TLS)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close() //nolint:errcheck // the test has its result
	received := make(chan []byte, 1)
	go func() {
		var all []byte
		if c, err := l.Accept(); err == nil {
			all, _ = io.ReadAll(c) // a short result fails the test
			_ = c.Close()
		}
		received <- all
	}()
	raw, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	socket, config := &faltering{Conn: raw}, donor.Client().Transport.(*http.Transport).TLSClientConfig
	config.ServerName = "127.0.0.1"
	secure, err := Secure(t.Context(), socket, config)
	if err != nil {
		t.Fatal(err)
	}
	socket.random = rand.New(rand.NewPCG(1, 2))
	want := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want) // documented never to fail
	for rest := want; len(rest) > 0; {
		p := rest[:min(len(rest), 1<<socket.random.IntN(18))]
		n, err := secure.Write(p)
		if (err == nil) != (n == len(p)) || (err != nil && !errors.Is(err, os.ErrDeadlineExceeded)) {
			t.Fatalf("%d of %d bytes, and %v", n, len(p), err)
		}
		rest = rest[n:]
	}
	if err := raw.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	if got := <-received; secure.Close() != nil || !bytes.Equal(got, want) {
		t.Errorf("%d bytes came, and differ", len(got))
	}
}
