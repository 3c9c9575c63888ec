// Package certs holds a node's TLS certificate and the authority that its peers' certificates are
// checked against. Both can be replaced while the node serves; a connection that is open keeps the
// ones that it was made with.
//
// A peer's certificate is checked against the authority alone, and not against a host name, because
// nodes dial each other at whatever address a seed's name resolves to.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
)

// Files names the PEM files of a Bundle. Without a CA, peers must have the node's own certificate.
type Files struct{ Cert, Key, CA string }

// Bundle is what a node's files held when they were read.
type Bundle struct {
	cert  tls.Certificate
	peers *x509.CertPool
}

// Load reads the files. Its errors name the settings.
func Load(f Files) (*Bundle, error) {
	cert, err := tls.LoadX509KeyPair(f.Cert, f.Key)
	if err != nil {
		return nil, fmt.Errorf("node.tls_cert (%s) and node.tls_key (%s): %w", f.Cert, f.Key, err)
	}
	b := &Bundle{cert: cert, peers: x509.NewCertPool()}
	if f.CA == "" {
		own, err := x509.ParseCertificate(cert.Certificate[0])
		if err != nil {
			return nil, fmt.Errorf("node.tls_cert: %w", err)
		}
		b.peers.AddCert(own)
		return b, nil
	}
	pem, err := os.ReadFile(f.CA)
	if err != nil {
		return nil, fmt.Errorf("cluster.tls_ca: %w", err)
	}
	if !b.peers.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("cluster.tls_ca: %s holds no PEM certificate", f.CA)
	}
	return b, nil
}

// Holder has the bundle that is in force. It must be given one before it is used.
type Holder struct{ bundle atomic.Pointer[Bundle] }

// Replace puts b in force for new connections.
func (h *Holder) Replace(b *Bundle) { h.bundle.Store(b) }

// Server returns the settings for a listener.
func (h *Holder) Server() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &h.bundle.Load().cert, nil },
	}
}

// ServerForPeers is like Server, for the ELCA listener, which clients and peers share. The
// handshake asks for a certificate but accepts any or none, because clients have none. So the
// server must call CheckPeer before it treats a connection as a peer's.
func (h *Holder) ServerForPeers() *tls.Config {
	config := h.Server()
	config.ClientAuth, config.SessionTicketsDisabled = tls.RequestClientCert, true
	return config
}

// ToPeer returns the settings for dialling a peer.
func (h *Holder) ToPeer() *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		InsecureSkipVerify:   true, // CheckPeer verifies instead, without a name
		VerifyConnection:     h.CheckPeer,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &h.bundle.Load().cert, nil },
	}
}

// ErrUntrustedPeer is wrapped by the errors of CheckPeer.
var ErrUntrustedPeer = errors.New("the certificate is not one that cluster.tls_ca accepts")

// CheckPeer returns an error unless the other end has shown a peer's certificate. A node uses one
// certificate both to accept and to dial, so it is always verified as a server's.
func (h *Holder) CheckPeer(state tls.ConnectionState) error {
	chain := state.PeerCertificates
	if len(chain) == 0 {
		return fmt.Errorf("%w: there is none", ErrUntrustedPeer)
	}
	options := x509.VerifyOptions{Roots: h.bundle.Load().peers, Intermediates: x509.NewCertPool()}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return fmt.Errorf("%w: %w", ErrUntrustedPeer, err)
	}
	return nil
}
