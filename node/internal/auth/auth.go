// Package auth decides what a client or a peer may do.
package auth

import (
	"crypto/sha256"
	"crypto/subtle"

	"github.com/elcache/elcache/wire"
)

// Guard holds a node's secrets. Each may be empty.
type Guard struct {
	ReadToken, WriteToken, ClusterSecret string
}

// HasTokens reports whether clients are told apart at all.
func (g *Guard) HasTokens() bool { return g.ReadToken != "" || g.WriteToken != "" }

// Anonymous returns the access of someone who has proved nothing.
func (g *Guard) Anonymous() wire.Access {
	switch {
	case g.ReadToken != "":
		return wire.AccessNone
	case g.WriteToken != "":
		return wire.AccessRead
	case g.ClusterSecret != "":
		return wire.AccessWrite
	}
	return wire.AccessPeer
}

var errWrongToken = wire.Errorf(wire.CodeUnauthorized, "unauthorized: the token is wrong")

// Token returns the access that a token gives. A node without tokens ignores it.
func (g *Guard) Token(token string) (wire.Access, error) {
	// Comparing hashes hides the length too.
	given := sha256.Sum256([]byte(token))
	return g.byToken(func(secret string) bool {
		want := sha256.Sum256([]byte(secret))
		return subtle.ConstantTimeCompare(given[:], want[:]) == 1
	})
}

func (g *Guard) byToken(matches func(secret string) bool) (wire.Access, error) {
	write, read := g.WriteToken != "" && matches(g.WriteToken), g.ReadToken != "" && matches(g.ReadToken)
	switch {
	case write:
		return wire.AccessWrite, nil
	case read:
		return wire.AccessRead, nil
	case g.HasTokens():
		return wire.AccessNone, errWrongToken
	}
	return g.Anonymous(), nil
}

// Verify checks the answer to a challenge, and returns the access that it gives
// and the node's own proof.
func (g *Guard) Verify(h *wire.Hello, challenge wire.Nonce) (access wire.Access, proof wire.Proof, err error) {
	matches := func(secret string) bool {
		client, node := h.Prove(secret, challenge)
		if !client.Equal(h.Proof) {
			return false
		}
		proof = node
		return true
	}
	switch {
	case !h.Peer:
		access, err = g.byToken(matches)
		return access, proof, err
	case g.ClusterSecret == "":
		return 0, proof, wire.Errorf(wire.CodeUnauthorized, "unauthorized: this node has no auth.cluster_secret")
	case !matches(g.ClusterSecret):
		return 0, proof, wire.Errorf(wire.CodeUnauthorized, "unauthorized: the cluster secrets differ")
	}
	return wire.AccessPeer, proof, nil
}

// Refusal returns the error for a request that needs more access than it has.
func Refusal(need wire.Access) error {
	what := [...]string{wire.AccessRead: "a token", wire.AccessWrite: "the write token", wire.AccessPeer: "the cluster secret"}[need]
	return wire.Errorf(wire.CodeUnauthorized, "unauthorized: this request needs %s", what)
}
