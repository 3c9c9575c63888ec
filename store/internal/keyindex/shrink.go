package keyindex

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/elcache/elcache/wire"
)

// position is how far a page of a listing has come. In a cluster the next page may begin
// anywhere from this page's start to there, since the nodes' pages are merged and cut.
type position struct {
	page wire.KeyRange
	at   string
}

// positions says where listings are, which decides what the index keeps.
type positions struct {
	waiting []position // for the scan under way
	recent  []position // of pages that have ended, oldest first
}

// maxPositions bounds both lists. Listings beyond them may need more scans.
const maxPositions = 8

func (l *positions) await(p position) {
	if len(l.waiting) < maxPositions {
		l.waiting = append(l.waiting, p)
	}
}

func (l *positions) pageEnded(p position, more bool) {
	l.recent = slices.DeleteFunc(l.recent, func(old position) bool {
		same := old.page.Prefix == p.page.Prefix && old.page.Delimiter == p.page.Delimiter
		return same && old.page.From <= p.page.From && p.page.From <= old.at
	})
	if more {
		l.recent = append(l.recent[max(len(l.recent)+1-maxPositions, 0):], p)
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

// folded reports whether a listing with a delimiter can skip the i-th span, because the
// span lies inside a common prefix whose first keys are in an earlier one. One key is
// enough to show that a common prefix exists.
func (x *Index) folded(page *wire.KeyRange, i int) bool {
	common := page.CommonPrefix(x.spans[i-1].start)
	return common != "" && i+1 < len(x.spans) && strings.HasPrefix(x.spans[i+1].start, common)
}
