package server_test

import (
	"bufio"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"testing"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

// startServer starts a lone node without a disk, so that the server has a real store and
// coordinator behind it, and returns its ELCA address. It makes the test parallel.
func startServer(t *testing.T, adjust ...func(*node.Config)) string {
	t.Helper()
	t.Parallel()
	cfg := node.DefaultConfig()
	cfg.Node.Listen, cfg.Node.HTTP = "127.0.0.1:0", ""
	cfg.Memory.Size, cfg.Disk.Size, cfg.Disk.Dir = 64<<20, 0, t.TempDir()
	cfg.Logger = slog.New(slog.DiscardHandler)
	for _, change := range adjust {
		change(&cfg)
	}
	n, err := node.Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	})
	return n.Addr()
}

// client speaks ELCA frame by frame, so that a test decides exactly which bytes are sent.
type client struct {
	t      *testing.T
	socket *net.TCPConn
	in     *bufio.Reader
}

func dial(t *testing.T, address string) *client {
	t.Helper()
	socket := rawtest.Dial(t, "tcp", address)
	return &client{t, socket.(*net.TCPConn), bufio.NewReader(socket)}
}

func get(id uint32, key string) []byte {
	return rawtest.Frame(wire.TypeGet, id, (&wire.Get{Key: []byte(key)}).Append(nil))
}

func put(id uint32, key string, value []byte) []byte {
	return rawtest.Frame(wire.TypePut, id, (&wire.Put{Key: []byte(key), Data: value}).Append(nil))
}

func randomBytes(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b) // it cannot fail
	return b
}

func (c *client) send(b []byte) {
	c.t.Helper()
	if _, err := c.socket.Write(b); err != nil {
		c.t.Fatal(err)
	}
}

func (c *client) receive(count int) map[uint32]rawtest.Reply {
	c.t.Helper()
	return rawtest.ReadReplies(c.t, c.in, count)
}

// ask sends one frame with the request ID 1, and fails the test unless it ends with want.
func (c *client) ask(request []byte, want error) []byte {
	c.t.Helper()
	c.send(request)
	r, answered := c.receive(1)[1]
	if !answered || !errors.Is(r.Err(), want) {
		c.t.Fatalf("answered: %v, with the error %v; want %v", answered, r.Err(), want)
	}
	return r.Data
}

func (c *client) expectEnd() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || err != nil {
		c.t.Fatalf("instead of a clean end came %d bytes and %v", len(rest), err)
	}
}

// logIn proves a token, and fails the test unless that ends with want.
func (c *client) logIn(token string, want error) {
	c.t.Helper()
	var greeting wire.HelloReply
	if err := greeting.Parse(c.ask(rawtest.Frame(wire.TypeHello, 1, nil), nil)); err != nil {
		c.t.Fatal(err)
	}
	hello := wire.Hello{Nonce: wire.Nonce{1}}
	hello.Proof, _ = hello.Prove(token, greeting.Challenge)
	c.ask(rawtest.Frame(wire.TypeHello, 1, hello.Append(nil)), want)
}
