package certs

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// identity is a certificate, its key, and the PEM files that hold them.
type identity struct {
	cert  *x509.Certificate
	key   ed25519.PrivateKey
	files Files
}

// issue returns a new identity that issuer has signed, or a self-signed authority if issuer is nil.
func issue(t *testing.T, name string, issuer *identity) *identity {
	t.Helper()
	public, key, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, IsCA: issuer == nil, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	if issuer == nil {
		issuer = &identity{cert: template, key: key}
	}
	der, certErr := x509.CreateCertificate(rand.Reader, template, issuer.cert, public, issuer.key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	cert, parseErr := x509.ParseCertificate(der)
	dir := t.TempDir()
	files := Files{Cert: filepath.Join(dir, "cert"), Key: filepath.Join(dir, "key"), CA: issuer.files.Cert}
	err = errors.Join(certErr, keyErr, parseErr,
		os.WriteFile(files.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
		os.WriteFile(files.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	if err != nil {
		t.Fatal(err)
	}
	return &identity{cert, key, files}
}

func (id *identity) install(t *testing.T, h *Holder) *Holder {
	t.Helper()
	bundle, err := Load(id.files)
	if err != nil {
		t.Fatal(err)
	}
	h.Replace(bundle)
	return h
}

// handshake connects over loopback. It returns what the server has seen, and the client's error.
func handshake(t *testing.T, client, server *tls.Config) (tls.ConnectionState, error) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close() //nolint:errcheck // the test is over
	seen := make(chan tls.ConnectionState, 1)
	go func() {
		defer close(seen)
		socket, err := l.Accept()
		if err != nil {
			return
		}
		defer socket.Close() //nolint:errcheck // nothing is sent after the handshake
		conn := tls.Server(socket, server)
		if conn.HandshakeContext(t.Context()) == nil {
			seen <- conn.ConnectionState()
		}
	}()
	conn, err := tls.Dial("tcp", l.Addr().String(), client)
	if err != nil {
		return tls.ConnectionState{}, err
	}
	defer conn.Close() //nolint:errcheck // nothing is sent after the handshake
	return <-seen, nil
}

func TestWhoCountsAsAPeer(t *testing.T) {
	ours, theirs := issue(t, "ours", nil), issue(t, "theirs", nil)
	a, b, outsider := issue(t, "a", ours), issue(t, "b", ours), issue(t, "c", theirs)
	withoutCA := *a
	withoutCA.files.CA = ""
	for name, c := range map[string]struct {
		own, other *identity
		want       error
	}{
		"the same authority":                 {a, b, nil},
		"another authority":                  {a, outsider, ErrUntrustedPeer},
		"no authority, the same certificate": {&withoutCA, a, nil},
		"no authority, another certificate":  {&withoutCA, b, ErrUntrustedPeer},
	} {
		own, other := c.own.install(t, new(Holder)), c.other.install(t, new(Holder))
		if _, err := handshake(t, own.ToPeer(), other.ServerForPeers()); !errors.Is(err, c.want) {
			t.Errorf("%s, dialling: got %v, want %v", name, err, c.want)
		}
		trusting := other.ToPeer()
		trusting.VerifyConnection = nil
		state, err := handshake(t, trusting, own.ServerForPeers())
		if verdict := own.CheckPeer(state); err != nil || !errors.Is(verdict, c.want) {
			t.Errorf("%s, accepting: got %v and %v, want %v", name, err, verdict, c.want)
		}
	}
}

func TestAClientWithoutACertificateConnectsButIsNoPeer(t *testing.T) {
	h := issue(t, "a", nil).install(t, new(Holder))
	state, err := handshake(t, &tls.Config{InsecureSkipVerify: true}, h.ServerForPeers())
	if verdict := h.CheckPeer(state); err != nil || !state.HandshakeComplete || !errors.Is(verdict, ErrUntrustedPeer) {
		t.Errorf("got %v and %v", err, verdict)
	}
}

func TestAListenerFollowsAReplacement(t *testing.T) {
	h, next := issue(t, "old", nil).install(t, new(Holder)), issue(t, "new", nil)
	listener, client := h.Server(), next.install(t, new(Holder)).ToPeer()
	if _, err := handshake(t, client, listener); !errors.Is(err, ErrUntrustedPeer) {
		t.Errorf("before the replacement: %v", err)
	}
	next.install(t, h)
	if _, err := handshake(t, client, listener); err != nil {
		t.Errorf("after the replacement: %v", err)
	}
}

func TestLoadNamesTheSetting(t *testing.T) {
	a, b := issue(t, "a", nil).files, issue(t, "b", nil).files
	for want, files := range map[string]Files{
		"node.tls_key":   {Cert: a.Cert, Key: b.Key},
		"cluster.tls_ca": {Cert: a.Cert, Key: a.Key, CA: a.Key},
	} {
		if _, err := Load(files); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}
