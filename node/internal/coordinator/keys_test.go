package coordinator

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// pages returns a whole listing, with a bar between its pages.
func (n *loneNode) pages(q KeyQuery) string {
	n.t.Helper()
	var words []string
	for {
		page, err := n.ListKeys(n.t.Context(), q)
		n.must(err)
		for _, e := range page.Entries {
			words = append(words, e.Key)
		}
		if page.Next == "" {
			return strings.Join(words, " ")
		}
		words, q.After = append(words, "|"), page.Next
	}
}

func TestListingPagesAndFolds(t *testing.T) {
	n := newLoneNode(t, Pool{})
	for _, key := range strings.Fields("c b/2 a b/x/1 b/1") {
		n.put(key, nil)
	}
	for want, q := range map[string]KeyQuery{
		"a b/1 | b/2 b/x/1 | c": {Limit: 2},
		"a b/1 b/2 b/x/1 c":     {Limit: 5},
		"a | b/ | c":            {Limit: 1, Delimiter: "/"},
		"b/2 b/x/":              {Limit: 9, Delimiter: "/", Prefix: "b/", After: "b/1"},
		"":                      {Limit: 9, Visible: func(*store.Pool) bool { return false }},
	} {
		if got := n.pages(q); got != want {
			t.Errorf("%+v: got %q, want %q", q, got, want)
		}
	}
	for _, limit := range []int{0, MaxKeyPage + 1} {
		_, err := n.ListKeys(t.Context(), KeyQuery{Limit: limit})
		n.wantError("a limit out of range", err, wire.CodeBadRequest)
	}
}

func TestRemovePrefixTakesOnlyItsKeys(t *testing.T) {
	n := newLoneNode(t, Pool{})
	for _, key := range strings.Fields("a a/1 a/2 b") {
		n.put(key, nil)
	}
	var removed atomic.Int32
	remove := func(prefix string) error {
		return n.RemovePrefix(t.Context(), &wire.DeletePrefix{Prefix: []byte(prefix)}, func(*store.Pool) { removed.Add(1) }, func(uint64) error { return nil })
	}
	n.wantError("the empty prefix", remove(""), wire.CodeBadRequest)
	n.must(remove("a/"))
	if got := n.pages(KeyQuery{Limit: 9}); got != "a b" || removed.Load() != 2 {
		t.Errorf("%d keys were removed, and %q are left", removed.Load(), got)
	}
}
