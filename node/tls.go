package node

import (
	"context"
	"errors"
	"net"
	"sync"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/node/internal/certs"
	"github.com/elcache/elcache/node/internal/governor"
	"github.com/elcache/elcache/node/internal/server"
	"github.com/elcache/elcache/wire"
)

// The values of node.elca_tls.
const (
	tlsOff      = "off"
	tlsOptional = "optional"
	tlsRequired = "required"
)

func (c *Config) certFiles() certs.Files {
	return certs.Files{Cert: c.Node.TLSCert, Key: c.Node.TLSKey, CA: c.Cluster.TLSCA}
}

// tls checks the settings for encryption.
func (k *checker) tls(c Config) {
	n := c.Node
	k.oneOf("node.elca_tls", n.ELCATLS, tlsOff, tlsOptional, tlsRequired)
	switch {
	case n.TLSCert != "" && n.TLSKey == "":
		k.failf("node.tls_cert", "needs node.tls_key")
	case n.TLSKey != "" && n.TLSCert == "":
		k.failf("node.tls_key", "needs node.tls_cert")
	case n.TLSCert == "" && n.ELCATLS != tlsOff:
		k.failf("node.elca_tls", "needs node.tls_cert and node.tls_key")
	case n.TLSCert != "" && n.HTTP == "" && c.S3.Listen == "" && n.ELCATLS == tlsOff:
		k.failf("node.tls_cert", "needs node.http, s3.listen or node.elca_tls: nothing would be encrypted")
	}
	k.file("node.tls_cert", n.TLSCert)
	k.file("node.tls_key", n.TLSKey)
	k.file("cluster.tls_ca", c.Cluster.TLSCA)
}

// elcaTLS returns nil if ELCA is not to be encrypted.
func (n *Node) elcaTLS() *server.TLS {
	mode := n.cfg.Node.ELCATLS
	if mode == tlsOff {
		return nil
	}
	return &server.TLS{Config: n.certs.ServerForPeers(), CheckPeer: n.certs.CheckPeer, Required: mode == tlsRequired}
}

// withTLS returns a dialer for peers that adds the TLS that node.elca_tls asks for.
func (n *Node) withTLS(dial dialer, g *governor.Governor) dialer {
	mode := n.cfg.Node.ELCATLS
	if mode == tlsOff {
		return dial
	}
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	config := n.certs.ToPeer()
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		socket, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		secure, err := transport.Secure(ctx, socket, config)
		switch {
		case errors.Is(err, transport.ErrNoTLS) && mode == tlsOptional:
			return dial(ctx, network, address)
		case errors.Is(err, transport.ErrNoTLS), errors.Is(err, certs.ErrUntrustedPeer):
			return nil, wire.Errorf(wire.CodeUnauthorized, "%v", err) // the cluster logs errors with this code
		case err != nil:
			return nil, err
		}
		account := g.OpenPeer(func() {})
		account.ChargeBuffers(dialledTLSCost)
		return countedConn{secure, sync.OnceFunc(account.Close)}, nil
	}
}

// dialledTLSCost is the memory that the buffers of transport.Secure take for one connection.
const dialledTLSCost = 96 << 10

// countedConn is a connection whose buffers count against the memory budget until it is closed.
type countedConn struct {
	net.Conn
	release func()
}

func (c countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
