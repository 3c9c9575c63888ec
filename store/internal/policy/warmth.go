package policy

import "github.com/elcache/elcache/store/internal/table"

// WarmestFirst returns the lists of the policy, from the one that it would keep longest.
func (c Config) WarmestFirst() (lists []table.List) {
	switch c.Name {
	case "auto":
		return []table.List{autoOften, autoEdge, autoOnce, autoWindow, autoUnread}
	case "tinylfu":
		return []table.List{lfuProtected, lfuWindow, lfuProbation}
	}
	for l := table.List(MaxLists); l > table.NoList; l-- {
		lists = append(lists, l)
	}
	return lists
}
