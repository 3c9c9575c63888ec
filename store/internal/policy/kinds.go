package policy

import (
	"cmp"

	"github.com/elcache/elcache/store/internal/table"
)

// kind is one policy that a Config can name.
type kind struct {
	name  string
	build func(c Config, t Entries, capacity int64) Policy
	// warmestFirst orders its lists from the one that it would keep longest. Nil means
	// that a list with a higher number is warmer.
	warmestFirst []table.List
}

// kinds lists every policy.
func kinds() []kind {
	return []kind{
		{name: "auto", build: newAuto, warmestFirst: []table.List{autoOften, autoEdge, autoOnce, autoWindow, autoUnread}},
		{name: "arc", build: newARC},
		{name: "lru", build: newLRU},
		{name: "2q", build: newTwoQ},
		{name: "slru", build: newSLRU},
		{name: "tinylfu", build: newTinyLFU, warmestFirst: []table.List{lfuProtected, lfuWindow, lfuProbation}},
	}
}

// Names returns the name of every policy.
func Names() (names []string) {
	for _, k := range kinds() {
		names = append(names, k.name)
	}
	return names
}

func (c Config) kind() (_ kind, known bool) {
	for _, k := range kinds() {
		if k.name == cmp.Or(c.Name, "arc") {
			return k, true
		}
	}
	return kind{}, false
}

// WarmestFirst returns the lists of the policy, from the one that it would keep longest.
// The store reloads memory in that order after a restart.
func (c Config) WarmestFirst() []table.List {
	k, _ := c.kind()
	lists := k.warmestFirst
	if lists == nil {
		for l := table.List(MaxLists); l > table.NoList; l-- {
			lists = append(lists, l)
		}
	}
	return lists
}
