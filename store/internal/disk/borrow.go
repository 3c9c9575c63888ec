package disk

// A space with SpaceOptions.Borrows uses the room that the others leave idle. No limit
// changes. Instead, borrowed bytes are added to the lender's usage and subtracted from the
// borrower's, so the limits add up to the directory's at every moment. A lender that needs
// its room again makes a borrower evict.

// fairnessMargin is by how much two spaces' borrowedShare may differ before one takes room
// from the other. Without it, they would pass the same room back and forth.
const fairnessMargin = 1.0 / 32

// step is how much room changes hands at once.
func (s *Space) step() int64 { return min(s.diskLimit/16, 4<<20) }

// idle returns the room that s can do without and still take a write.
func (s *Space) idle() int64 {
	return min(s.account.Disk.Limit(), s.diskLimit) - s.account.Disk.Used() - s.log.Headroom()
}

// borrowedShare returns what s would have borrowed after taking more bytes, as a share of
// its own budget. It is negative for a lender.
func (s *Space) borrowedShare(more int64) float64 {
	return float64(more-s.lent.Load()) / float64(s.diskLimit)
}

// roomSource returns the space from which s should take room, or nil if s has to evict.
// That is any space with idle room. Failing that it is the largest borrower, if s has lent
// room or has borrowed clearly less; mustEvict then says that the borrower has to evict.
func (s *Space) roomSource() (other *Space, mustEvict bool) {
	hasLent := s.lent.Load() > 0
	if !hasLent && !s.borrows {
		return nil, false
	}
	var topBorrower *Space
	for _, other := range s.tier.spaces {
		switch {
		case other == s:
		case other.idle() >= s.step():
			return other, false
		case topBorrower == nil || other.borrowedShare(0) > topBorrower.borrowedShare(0):
			topBorrower = other
		}
	}
	if topBorrower == nil || topBorrower.borrowedShare(0) <= 0 || (!hasLent && s.borrowedShare(s.step())+fairnessMargin >= topBorrower.borrowedShare(-s.step())) {
		return nil, false
	}
	return topBorrower, true
}

// canTakeFromOthers reports whether s can get room without evicting anything of its own.
func (s *Space) canTakeFromOthers() bool {
	other, _ := s.roomSource()
	return other != nil
}

// takeFromOthers takes one step towards more room from another space, if s is entitled to
// any. It may take that space's roomMu, so the caller must hold none.
func (s *Space) takeFromOthers(n *need) (did bool, err error) {
	other, mustEvict := s.roomSource()
	if other == nil {
		return false, nil
	}
	bytes := s.step()
	if !s.borrows {
		bytes = min(bytes, s.lent.Load())
	}
	if mustEvict {
		bytes = min(bytes, -other.lent.Load())
	}
	if s.takeFrom(other, bytes) || !mustEvict {
		return true, nil
	}
	err = other.freeOwn(n.reclaimFrom(other, bytes+other.log.Headroom()))
	s.takeFrom(other, bytes) // before the other's writers have filled it again
	return true, err
}

// reclaimFrom returns a need for so much room in a borrower, which lasts as long as n.
func (n *need) reclaimFrom(borrower *Space, bytes int64) *need {
	if n.reclaims == nil {
		n.reclaims = map[*Space]*need{}
	}
	if n.reclaims[borrower] == nil {
		n.reclaims[borrower] = new(need)
	}
	n.reclaims[borrower].disk = bytes
	return n.reclaims[borrower]
}

// takeFrom moves free room from another space to s, if it has so much.
func (s *Space) takeFrom(other *Space, bytes int64) bool {
	s.tier.lending.Lock()
	defer s.tier.lending.Unlock()
	if !s.borrows {
		bytes = min(bytes, s.lent.Load())
	}
	if bytes <= 0 || !other.account.Disk.Take(bytes, other.log.Headroom()) {
		return false
	}
	other.lent.Add(bytes)
	s.lent.Add(-bytes)
	s.account.Disk.Add(-bytes)
	return true
}

// Bytes returns what the records and chunks take.
func (s *Space) Bytes() int64 {
	s.tier.lending.Lock()
	defer s.tier.lending.Unlock()
	return s.account.Disk.Used() - s.lent.Load()
}

// Borrowable returns the room beyond its budget that s has, or could get now.
func (s *Space) Borrowable() (bytes int64) {
	if !s.borrows {
		return 0
	}
	for _, other := range s.tier.spaces {
		if other != s {
			bytes += max(other.idle(), 0)
		}
	}
	return max(bytes-s.lent.Load(), 0)
}

// restoreBorrowing lets borrowers keep at a start what the others still have no use for.
func (t *Tier) restoreBorrowing() {
	for _, s := range t.spaces {
		for _, other := range t.spaces {
			if s.borrows && other != s {
				s.takeFrom(other, min(-s.idle(), other.idle()))
			}
		}
	}
}
