package auth

import (
	"errors"
	"testing"

	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/wire"
)

func teams(node Tokens) *Guard {
	return NewGuard(Secrets{Node: node, Pools: []Pool{
		{Prefix: "a/", Tokens: Tokens{Read: []string{"ra"}, Write: []string{"wa", "both"}}, HasOrigin: true},
		{Prefix: "a/inner/", Tokens: Tokens{Read: []string{"ri"}}},
		{Prefix: "b/", Tokens: Tokens{Write: []string{"wb", "both"}}},
		{Prefix: "open/", Tokens: Tokens{}},
	}})
}

func grantOf(t *testing.T, g *Guard, token string) *Grant {
	t.Helper()
	if token == "" {
		return g.Anonymous()
	}
	grant, err := g.Token(token)
	if err != nil {
		t.Fatal(err)
	}
	return grant
}

func TestAccessToEachPool(t *testing.T) {
	keys := []string{"a/k", "a/inner/k", "b/k", "open/k", "a"}
	for name, c := range map[string]struct {
		node Tokens
		want map[string]string // by token, a letter for each key
	}{
		"no tokens":     {Tokens{}, map[string]string{"": "--rww", "unknown": "--rww", "ra": "r-rww", "wa": "w-rww", "ri": "-rrww", "both": "w-www"}},
		"a write token": {Tokens{Write: []string{"W"}}, map[string]string{"": "--rrr", "wa": "w-rrr", "wb": "--wrr", "W": "wwwww"}},
		"both tokens":   {Tokens{Read: []string{"R"}, Write: []string{"W"}}, map[string]string{"": "-----", "ra": "r----", "both": "w-w--", "R": "rrrrr"}},
	} {
		for token, want := range c.want {
			g := grantOf(t, teams(c.node), token)
			for i, key := range keys {
				for need, allowed := range map[wire.Access]bool{wire.AccessRead: want[i] != '-', wire.AccessWrite: want[i] == 'w', wire.AccessPeer: false} {
					err := g.Permit(need, []byte(key))
					if g.Allows(need, []byte(key)) != allowed || errors.Is(err, wire.CodeUnauthorized) == allowed {
						t.Errorf("a node with %s, token %q, key %s, access %d: %v", name, token, key, need, err)
					}
				}
			}
		}
	}
}

func TestPrefixes(t *testing.T) {
	guard := teams(Tokens{Read: []string{"R"}, Write: []string{"W"}})
	for _, c := range []struct {
		token, prefix string
		some, all     bool
	}{
		{"ra", "", true, false}, {"ra", "a", true, false}, {"ra", "a/", true, false}, {"ra", "a/in", true, false}, {"ra", "a/x", true, true},
		{"ra", "a/inner/", false, false}, {"ra", "b/", false, false}, {"ri", "a/", true, false}, {"ri", "a/inner/", true, true},
		{"", "", false, false}, {"R", "", true, true},
	} {
		g := grantOf(t, guard, c.token)
		some, all := g.PermitAny(wire.AccessRead, []byte(c.prefix)), g.PermitAll(wire.AccessRead, []byte(c.prefix))
		if (some == nil) != c.some || (all == nil) != c.all {
			t.Errorf("%+v: %v and %v", c, some, all)
		}
	}
}

func TestGrantsFollowAReplacement(t *testing.T) {
	guard := NewGuard(Secrets{Node: Tokens{Write: []string{"old", "kept"}}})
	anonymous, old, kept := guard.Anonymous(), grantOf(t, guard, "old"), grantOf(t, guard, "kept")
	guard.Replace(Secrets{Node: Tokens{Read: []string{"kept"}, Write: []string{"new"}}})
	if anonymous.Current().Most() != wire.AccessNone || old.Current().Most() != wire.AccessNone || kept.Current().Most() != wire.AccessRead {
		t.Error("a grant has kept its access")
	}
	if _, err := guard.Token("old"); !errors.Is(err, wire.CodeUnauthorized) {
		t.Errorf("the old token gives %v", err)
	}
}

func TestReservedKeysAreForNobody(t *testing.T) {
	g, key := NewGuard(Secrets{}).Anonymous(), reserved.Key([]byte("k"), "state")
	if g.Allows(wire.AccessRead, key) || !errors.Is(g.Permit(wire.AccessRead, key), wire.CodeBadRequest) {
		t.Error("a reserved key is allowed")
	}
}

func TestOtherSpellingsOfAnInnerPool(t *testing.T) {
	guard := teams(Tokens{Read: []string{"R"}})
	for key, allowed := range map[string]bool{
		"a//inner/k": false, "a/./inner/k": false, "a/.//./inner//k": false, "a//.%2Finner/k": false, "a/inner//k": false,
		"a//k": true, "a//innermost/k": true, "a/k//inner/k": true,
	} {
		if err := grantOf(t, guard, "ra").Permit(wire.AccessRead, []byte(key)); (err == nil) != allowed {
			t.Errorf("%s with the outer pool's token: %v", key, err)
		}
		if !grantOf(t, guard, "R").Allows(wire.AccessRead, []byte(key)) {
			t.Errorf("%s is closed to the node's token", key)
		}
	}
}
