// Package client is the Go client of ElCache.
//
// A Client learns the cluster from any node, sends each request straight to a
// node that owns the key, moves a large value's chunks in parallel, and fails
// over. It is safe for concurrent use and meant to be shared: small requests
// are batched on one connection to each node, and large transfers use others.
//
// A call waits for its reply for as long as its context allows, so give the
// context a deadline.
//
// A read gives the bytes of exactly one version, or an error. A write that fails has
// changed nothing, unless its error wraps [ErrInDoubt]. The caller owns the buffers that
// it passes and those that are returned: a Client keeps none after a call has returned.
package client

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"

	"github.com/elcache/elcache/client/internal/route"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Test for these with errors.Is. The error itself carries the node's message.
const (
	// ErrNotFound is a miss: the key, or a part of the range, is not cached.
	ErrNotFound = wire.CodeNotFound
	// ErrBadRequest is a key or an option that no node would accept.
	ErrBadRequest = wire.CodeBadRequest
	// ErrUnsupported is, for one, a write to a pool that has an origin.
	ErrUnsupported = wire.CodeUnsupported
	// ErrTooLarge is a key over 8 KiB, or a value that does not fit.
	ErrTooLarge = wire.CodeTooLarge
	// ErrPastEnd is a range that begins after the end of the value.
	ErrPastEnd = wire.CodePastEnd
	// ErrUnauthorized is a token that is missing, wrong or too weak.
	ErrUnauthorized = wire.CodeUnauthorized
	// ErrUnavailable means that no node, or no origin, could serve the request.
	ErrUnavailable = wire.CodeUnavailable
	// ErrConflict is a condition that failed, a value that was replaced while
	// it was read, or an append to a value that has lost its last chunk.
	ErrConflict = wire.CodeConflict
)

var (
	// ErrInDoubt comes with another error when a write was sent but not
	// acknowledged, so that it may have been applied.
	ErrInDoubt = route.ErrInDoubt
	// ErrClosed is the error of a call that is made, or cut short, by the time
	// its Client is closed.
	ErrClosed = route.ErrClosed
)

// parallelChunks is how many chunks one call moves, and keeps in memory, at once.
const parallelChunks = 4

// Config says how to reach a cluster.
type Config struct {
	// Addresses are nodes of one cluster, of which one must answer. Each is a
	// host:port, or the path of a Unix socket.
	Addresses []string
	// Token is the read or write token, where the nodes have one.
	Token string
	// TLS, unless it is nil, encrypts every connection but those to Unix sockets. The nodes
	// need node.elca_tls. Without a ServerName, each node's certificate must name the host
	// that it advertises, and the one that Addresses gives for it.
	TLS *tls.Config
	// Dial opens sockets, which must honour deadlines. The default is a
	// net.Dialer.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Client talks to a lone node or a cluster.
type Client struct {
	router   *route.Router
	fetchers sync.Pool
	reports  reports
}

// New returns a Client that connects on first use, and again as needed.
func New(config Config) (*Client, error) {
	if len(config.Addresses) == 0 || slices.Contains(config.Addresses, "") {
		return nil, wire.Errorf(ErrBadRequest, "a client needs the address of at least one node, and no empty ones")
	}
	return &Client{router: route.New(config.Addresses, transport.Options{Token: config.Token, Dial: config.dial})}, nil
}

func (c Config) dial(ctx context.Context, network, address string) (net.Conn, error) {
	dial := c.Dial
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	socket, err := dial(ctx, network, address)
	if err != nil || c.TLS == nil || network == "unix" {
		return socket, err
	}
	config := c.TLS.Clone()
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(address) // without a name the handshake fails, and says so
	}
	return transport.Secure(ctx, socket, config)
}

// Dial is New, but fails unless a node answers now. ctx bounds only that wait.
func Dial(ctx context.Context, config Config) (*Client, error) {
	c, err := New(config)
	if err != nil {
		return nil, err
	}
	if _, err := c.Members(ctx); err != nil {
		c.router.Close()
		return nil, err
	}
	return c, nil
}

// Close ends the calls under way and closes every connection.
func (c *Client) Close() error {
	c.reports.close()
	c.router.Close()
	return nil
}
