package auth

import (
	"crypto/sha256"
	"strings"
	"sync/atomic"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/wire"
)

// Grant is what one caller may do.
type Grant struct {
	replaced    atomic.Bool  // the guard has other secrets now
	least, most wire.Access  // over all keys
	node        wire.Access  // to the node itself, and to the keys in no pool
	pools       []poolAccess // longest prefix first; nil if all equal node
	identified  bool

	guard *Guard
	token string
	hash  [sha256.Size]byte
}

type poolAccess struct {
	prefix    string
	access    wire.Access
	hasOrigin bool
}

// Current returns the grant that g's token has now. A long-lived connection calls it to follow
// reloads. A token that has been removed gets the anonymous grant.
func (g *Grant) Current() *Grant {
	if g.replaced.Load() {
		return g.lookUpAgain()
	}
	return g
}

func (g *Grant) lookUpAgain() *Grant {
	next, _ := g.guard.Match(func(secret string) bool { return secret == g.token })
	return next
}

// Identified reports whether the caller has proved a secret.
func (g *Grant) Identified() bool { return g.identified }

// Least returns the access that the caller has to every key, and to the node.
func (g *Grant) Least() wire.Access { return g.least }

// Most returns the highest access that the caller has to any key.
func (g *Grant) Most() wire.Access { return g.most }

// poolOf returns the caller's access to the pool that key belongs to. The prefix is empty if the
// key is in no pool, or if the caller has the same access to all pools.
func (g *Grant) poolOf(key []byte) poolAccess {
	for _, p := range g.pools {
		if len(key) >= len(p.prefix) && string(key[:len(p.prefix)]) == p.prefix {
			return p
		}
	}
	return poolAccess{access: g.node}
}

// objectAccess is like poolOf, but allows for origins that have several names for one object. An
// origin may read a//b/k as a/b/k. That key belongs to the pool a/, yet it would fetch an object of
// the pool a/b/, so the caller needs access to both pools.
func (g *Grant) objectAccess(key []byte) poolAccess {
	outer := g.poolOf(key)
	if !outer.hasOrigin {
		return outer
	}
	name := string(key[len(outer.prefix):])
	resolved := origin.Resolved(name)
	if resolved == name {
		return outer
	}
	least := outer
	for _, p := range g.pools {
		within, inner := strings.CutPrefix(p.prefix, outer.prefix)
		if inner && p.access < least.access && strings.HasPrefix(resolved, origin.Resolved(within)) {
			least = p
		}
	}
	return least
}

// Allows reports whether the caller has the given access to a key.
func (g *Grant) Allows(need wire.Access, key []byte) bool {
	return g.objectAccess(key).access >= need && !reserved.Is(key)
}

// ErrReserved is the error for a key under which the nodes keep their own state. No grant gives
// access to such a key.
var ErrReserved = wire.Errorf(wire.CodeBadRequest, "the key is reserved")

// Permit returns why the caller lacks the given access to a key, or nil.
func (g *Grant) Permit(need wire.Access, key []byte) error {
	if reserved.Is(key) {
		return ErrReserved
	}
	return g.objectAccess(key).permit(need)
}

// PermitNode is Permit for the node itself: its statistics, a drain, or a peer's frame.
func (g *Grant) PermitNode(need wire.Access) error { return poolAccess{access: g.node}.permit(need) }

// PermitAll is like Permit for all keys under prefix, including those of pools nested in it.
func (g *Grant) PermitAll(need wire.Access, prefix []byte) error {
	for _, p := range g.pools {
		if p.access < need && strings.HasPrefix(p.prefix, string(prefix)) {
			return p.permit(need)
		}
	}
	return g.poolOf(prefix).permit(need)
}

// PermitAny is Permit for at least one key under prefix. A listing must then
// leave out the keys that Allows refuses.
func (g *Grant) PermitAny(need wire.Access, prefix []byte) error {
	for _, p := range g.pools {
		if p.access >= need && strings.HasPrefix(p.prefix, string(prefix)) {
			return nil
		}
	}
	return g.poolOf(prefix).permit(need)
}

func (p poolAccess) permit(need wire.Access) error {
	switch {
	case p.access >= need:
		return nil
	case p.prefix == "" || need == wire.AccessPeer:
		return Refusal(need)
	}
	return wire.Errorf(wire.CodeUnauthorized, "unauthorized: this request needs %s of the pool %.80q or of the node", secretFor(need), p.prefix)
}

// Refusal returns the error for a request that needs more access than it has.
func Refusal(need wire.Access) error {
	return wire.Errorf(wire.CodeUnauthorized, "unauthorized: this request needs %s", secretFor(need))
}

func secretFor(need wire.Access) string {
	return [...]string{wire.AccessRead: "a token", wire.AccessWrite: "the write token", wire.AccessPeer: "the cluster secret"}[need]
}
