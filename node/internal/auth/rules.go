package auth

import (
	"crypto/sha256"
	"slices"

	"github.com/elcache/elcache/wire"
)

// rules are the grants that follow from one set of Secrets. They never change.
type rules struct {
	cluster    string
	nodeTokens bool
	anonymous  *Grant
	tokens     []*Grant
}

func newRules(guard *Guard, s Secrets) *rules {
	s.Pools = slices.SortedFunc(slices.Values(s.Pools), func(a, b Pool) int { return len(b.Prefix) - len(a.Prefix) })
	tokens := slices.Concat(s.Node.Write, s.Node.Read)
	r := &rules{cluster: s.Cluster, nodeTokens: len(tokens) > 0}
	for _, p := range s.Pools {
		tokens = append(append(tokens, p.Write...), p.Read...)
	}
	slices.Sort(tokens)
	for _, token := range slices.Compact(tokens) {
		r.tokens = append(r.tokens, s.grant(guard, token))
	}
	r.anonymous = s.grant(guard, "")
	// A node without any secret trusts everyone, even as a peer.
	if len(tokens) == 0 && s.Cluster == "" {
		r.anonymous.node, r.anonymous.least, r.anonymous.most = wire.AccessPeer, wire.AccessPeer, wire.AccessPeer
	}
	return r
}

// grant works out the access that a token gives. The empty token gives the anonymous grant.
func (s *Secrets) grant(guard *Guard, token string) *Grant {
	g := &Grant{guard: guard, token: token, hash: sha256.Sum256([]byte(token)), identified: token != ""}
	g.node = max(s.Node.anonymousAccess(), s.Node.accessOf(token))
	g.least, g.most = g.node, g.node
	for _, p := range s.Pools {
		access := max(min(s.Node.anonymousAccess(), p.anonymousAccess()), s.Node.accessOf(token), p.accessOf(token))
		g.pools = append(g.pools, poolAccess{p.Prefix, access, p.HasOrigin})
		g.least, g.most = min(g.least, access), max(g.most, access)
	}
	if g.least == g.most {
		g.pools = nil
	}
	return g
}

// anonymousAccess returns the access of a caller that has none of the tokens.
func (t Tokens) anonymousAccess() wire.Access {
	switch {
	case len(t.Read) > 0:
		return wire.AccessNone
	case len(t.Write) > 0:
		return wire.AccessRead
	}
	return wire.AccessWrite
}

func (t Tokens) accessOf(token string) wire.Access {
	switch {
	case slices.Contains(t.Write, token):
		return wire.AccessWrite
	case slices.Contains(t.Read, token):
		return wire.AccessRead
	}
	return wire.AccessNone
}

// find returns the first token's grant that matches, or else the anonymous one.
func (r *rules) find(matches func(*Grant) bool) (_ *Grant, found bool) {
	if i := slices.IndexFunc(r.tokens, matches); i >= 0 {
		return r.tokens[i], true
	}
	return r.anonymous, false
}

// orRefuse turns a failed find into an error, if the node has tokens of its own.
func (r *rules) orRefuse(g *Grant, found bool) (*Grant, error) {
	if !found && r.nodeTokens {
		return nil, errWrongToken
	}
	return g, nil
}
