package disk

// A space with SpaceOptions.Borrows uses the room that the others leave idle. No limit
// moves: a loan counts as used in the lender's budget, and is taken off what the borrower's
// has used. So the limits add up to the directory's at every moment.

// debtMargin is how far apart two borrowers' debts may be, as shares of their budgets.
const debtMargin = 1.0 / 32

// step is how much room changes hands at once.
func (s *Space) step() int64 { return min(s.diskLimit/16, 4<<20) }

// idle returns the room that s can do without and still take a write.
func (s *Space) idle() int64 {
	return min(s.account.Disk.Limit(), s.diskLimit) - s.account.Disk.Used() - s.log.Spare()
}

// debt returns what s would have borrowed with so much more, as a share of its budget.
func (s *Space) debt(more int64) float64 { return float64(more-s.lent.Load()) / float64(s.diskLimit) }

// source returns the space that s is to get more room from, or nil if it has to evict.
// mustEvict says that this space has none idle.
func (s *Space) source() (other *Space, mustEvict bool) {
	owed := s.lent.Load() > 0
	if !owed && !s.borrows {
		return nil, false
	}
	var deepest *Space
	for _, other := range s.tier.spaces {
		switch {
		case other == s:
		case other.idle() >= s.step():
			return other, false
		case deepest == nil || other.debt(0) > deepest.debt(0):
			deepest = other
		}
	}
	if deepest == nil || deepest.debt(0) <= 0 || (!owed && s.debt(s.step())+debtMargin >= deepest.debt(-s.step())) {
		return nil, false
	}
	return deepest, true
}

// canGain reports whether s can get room without evicting anything of its own.
func (s *Space) canGain() bool {
	other, _ := s.source()
	return other != nil
}

// gain takes a step towards more room from another space, if s has a claim to any.
// It must not be called under a roomMu.
func (s *Space) gain(n *need) (did bool, err error) {
	other, mustEvict := s.source()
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
	err = other.freeOwn(n.recallFrom(other, bytes+other.log.Spare()))
	s.takeFrom(other, bytes) // before the other's writers have filled it again
	return true, err
}

// recallFrom returns a need for so much room in a borrower, which lasts as long as n.
func (n *need) recallFrom(borrower *Space, bytes int64) *need {
	if n.recalls == nil {
		n.recalls = map[*Space]*need{}
	}
	if n.recalls[borrower] == nil {
		n.recalls[borrower] = new(need)
	}
	n.recalls[borrower].disk = bytes
	return n.recalls[borrower]
}

// takeFrom moves free room from another space to s, if it has so much.
func (s *Space) takeFrom(other *Space, bytes int64) bool {
	s.tier.lending.Lock()
	defer s.tier.lending.Unlock()
	if !s.borrows {
		bytes = min(bytes, s.lent.Load())
	}
	if bytes <= 0 || !other.account.Disk.Take(bytes, other.log.Spare()) {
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

// renewLoans lets borrowers keep at a start what the others still have no use for.
func (t *Tier) renewLoans() {
	for _, s := range t.spaces {
		for _, other := range t.spaces {
			if s.borrows && other != s {
				s.takeFrom(other, min(-s.idle(), other.idle()))
			}
		}
	}
}
