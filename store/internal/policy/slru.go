package policy

import "github.com/elcache/elcache/store/internal/table"

// slru is a segmented LRU of several pages, with the coldest on list 1. An
// entry starts there, climbs a page with each use, and sinks a page when its
// page overflows. The coldest page has all the room that the others leave.
type slru struct {
	base
	shares [MaxLists + 1]float64 // of the size, by list
}

func newSLRU(c Config, t Entries, capacity int64) Policy {
	pages := c.Pages
	if len(pages) == 0 {
		pages = []int{1, 2, 3}
	}
	sum := 0
	for _, p := range pages {
		sum += p
	}
	s := &slru{base: newBase(t, capacity, table.List(len(pages)))}
	for i, p := range pages {
		s.shares[i+1] = float64(p) / float64(sum)
	}
	return s
}

func (s *slru) Insert(r table.Ref) { s.t.PushFront(1, r) }

func (s *slru) Hit(r table.Ref) {
	page := s.t.Info(r).List
	s.t.PushFront(min(page+1, s.lists), r)
	if page < s.lists {
		s.sink()
	}
}

func (s *slru) sink() {
	size := float64(s.size())
	for page := s.lists; page > 1; page-- {
		s.spill(page, page-1, int64(s.shares[page]*size))
	}
}

func (s *slru) Victim() table.Ref {
	s.markFull()
	s.sink()
	for page := range s.lists {
		if r := s.t.Coldest(page + 1); r != 0 {
			return r
		}
	}
	return 0
}

func (s *slru) Proven(l table.List) bool { return l > 1 }

func (s *slru) Restore(r table.Ref) {
	s.Insert(r)
	s.Hit(r)
}
