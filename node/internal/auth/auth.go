// Package auth decides what a client or a peer may do.
//
// A Guard holds a node's secrets. A caller proves that it knows one of them, and gets a Grant,
// which the servers then ask about each key. A key belongs to the pool with its longest prefix, as
// in the store. The node's tokens cover every pool, and a pool's tokens cover only that pool. A
// caller with a token may always do at least what a caller without one may.
//
// There are no locks. The grants of all tokens are computed in advance, and a reload swaps in a new
// set and marks the old grants as replaced.
package auth

import (
	"crypto/sha256"
	"crypto/subtle"
	"sync/atomic"

	"github.com/elcache/elcache/wire"
)

// Tokens are those of a node or of a pool. Each list may be empty.
type Tokens struct{ Read, Write []string }

// Pool is a pool's prefix and its own tokens.
type Pool struct {
	Prefix string
	Tokens
	HasOrigin bool
}

// Secrets are all that a node checks its callers against.
type Secrets struct {
	Cluster string
	Node    Tokens
	// Pools must hold those without tokens too, since one may lie inside another.
	Pools []Pool
}

// Guard holds a node's secrets. It is safe for concurrent use.
type Guard struct{ rules atomic.Pointer[rules] }

// NewGuard returns a guard with the given secrets.
func NewGuard(s Secrets) *Guard {
	g := new(Guard)
	g.Replace(s)
	return g
}

// Replace puts other secrets in force. A caller that has kept a Grant sees the change at its next
// Grant.Current.
func (g *Guard) Replace(s Secrets) {
	next := newRules(g, s)
	old := g.rules.Swap(next)
	if old == nil {
		return
	}
	old.anonymous.replaced.Store(true)
	for _, t := range old.tokens {
		t.replaced.Store(true)
	}
}

// Anonymous returns the grant of someone who has proved nothing.
func (g *Guard) Anonymous() *Grant { return g.rules.Load().anonymous }

// Peer returns the grant of a node that has proved the cluster's secret.
func Peer() *Grant {
	return &Grant{node: wire.AccessPeer, least: wire.AccessPeer, most: wire.AccessPeer, identified: true}
}

var errWrongToken = wire.Errorf(wire.CodeUnauthorized, "unauthorized: the token is wrong")

// Token returns the grant of a token, or an error if the token is unknown. If the node itself has
// no tokens, an unknown one gets the anonymous grant, because many clients send credentials without
// being asked.
func (g *Guard) Token(token string) (*Grant, error) {
	r := g.rules.Load()
	if len(r.tokens) == 0 {
		return r.anonymous, nil
	}
	// Comparing hashes keeps the time taken from revealing even a token's length.
	given := sha256.Sum256([]byte(token))
	return r.orRefuse(r.find(func(t *Grant) bool { return subtle.ConstantTimeCompare(given[:], t.hash[:]) == 1 }))
}

// Match returns the grant of the first token for which matches is true. It is for a caller that has
// signed with a token instead of sending it. If no token matches, Match returns the anonymous grant
// and false.
func (g *Guard) Match(matches func(secret string) bool) (*Grant, bool) {
	return g.rules.Load().find(func(t *Grant) bool { return matches(t.token) })
}

// Verify checks the answer to a challenge, and returns the grant that it gives
// and the node's own proof.
func (g *Guard) Verify(h *wire.Hello, challenge wire.Nonce) (grant *Grant, proof wire.Proof, err error) {
	matches := func(secret string) bool {
		client, node := h.Prove(secret, challenge)
		if !client.Equal(h.Proof) {
			return false
		}
		proof = node
		return true
	}
	r := g.rules.Load()
	switch {
	case !h.Peer:
		grant, err = r.orRefuse(r.find(func(t *Grant) bool { return matches(t.token) }))
		return grant, proof, err
	case r.cluster == "":
		return nil, proof, wire.Errorf(wire.CodeUnauthorized, "unauthorized: this node has no auth.cluster_secret")
	case !matches(r.cluster):
		return nil, proof, wire.Errorf(wire.CodeUnauthorized, "unauthorized: the cluster secrets differ")
	}
	return Peer(), proof, nil
}
