// Package certs holds a node's certificate, which can be replaced while it serves.
// Connections that are open keep the one that they were made with.
package certs

import (
	"crypto/tls"
	"fmt"
	"sync/atomic"
)

// Files names the PEM files of a Bundle.
type Files struct{ Cert, Key string }

// Bundle is what a node's files held when they were read.
type Bundle struct{ cert tls.Certificate }

// Load reads the files. Its errors name the settings.
func Load(f Files) (*Bundle, error) {
	cert, err := tls.LoadX509KeyPair(f.Cert, f.Key)
	if err != nil {
		return nil, fmt.Errorf("node.tls_cert (%s) and node.tls_key (%s): %w", f.Cert, f.Key, err)
	}
	return &Bundle{cert: cert}, nil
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
