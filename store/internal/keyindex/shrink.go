package keyindex

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/elcache/elcache/wire"
)

// place is how far a page has come. In a cluster the next page may begin anywhere from this
// one's start to there, since the nodes' pages are merged and cut.
type place struct {
	page wire.KeyRange
	at   string
}

// places says where listings are, which decides what the index keeps.
type places struct {
	waiting []place // for the scan under way
	recent  []place // of pages that have ended, oldest first
}

// maxPlaces bounds both lists. Listings beyond them may need more scans.
const maxPlaces = 8

func (l *places) await(p place) {
	if len(l.waiting) < maxPlaces {
		l.waiting = append(l.waiting, p)
	}
}

func (l *places) pageEnded(p place, more bool) {
	l.recent = slices.DeleteFunc(l.recent, func(old place) bool {
		same := old.page.Prefix == p.page.Prefix && old.page.Delimiter == p.page.Delimiter
		return same && old.page.From <= p.page.From && p.page.From <= old.at
	})
	if more {
		l.recent = append(l.recent[max(len(l.recent)+1-maxPlaces, 0):], p)
	}
}

// Spans that no listing is known to need rank after all others.
const (
	unneeded = math.MaxInt / 2
	behind   = math.MaxInt
)

// shrink turns spans into gaps until the index fits in so many bytes. Those go first that
// are furthest from any listing.
func (x *Index) shrink(bytes int) {
	ranks := slices.Repeat([]int{behind}, len(x.spans))
	for _, p := range slices.Concat(x.waiting, x.recent) {
		x.rank(ranks, &p.page, p.page.From)
		x.rank(ranks, &p.page, p.at)
	}
	order := make([]int, len(x.spans))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(ranks[b], ranks[a]) })
	for _, i := range order {
		if x.bytes <= bytes || ranks[i] == 0 {
			break
		}
		if s := x.spans[i]; s.state != unknown {
			x.bytes -= s.size()
			s.state, s.keys = unknown, nil
		}
	}
	x.spans = slices.CompactFunc(x.spans, func(a, b *span) bool { return a.state == unknown && b.state == unknown })
	x.bytes = 0
	for _, s := range x.spans {
		x.bytes += s.size()
	}
}

// rank lowers each span's rank to the bytes that a listing at from needs before it.
func (x *Index) rank(ranks []int, page *wire.KeyRange, from string) {
	first, needed := x.find([]byte(from)), 0
	for i := first; i < len(x.spans); i++ {
		if i > first && (!strings.HasPrefix(x.spans[i].start, page.Prefix) || x.folded(page, i)) {
			ranks[i] = min(ranks[i], unneeded+i-first)
			continue
		}
		ranks[i] = min(ranks[i], needed)
		needed += x.spans[i].size()
	}
}

// folded reports whether a span is inside a common prefix, and not among its first. One
// key is enough to show that a common prefix exists.
func (x *Index) folded(page *wire.KeyRange, i int) bool {
	common := page.CommonPrefix(x.spans[i-1].start)
	return common != "" && i+1 < len(x.spans) && strings.HasPrefix(x.spans[i+1].start, common)
}
