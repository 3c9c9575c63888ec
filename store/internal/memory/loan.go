package memory

// Borrow makes room for blocks that are arriving, and keeps it until Repay. It is Busy
// while too much of the shard cannot be evicted.
func (s *Shard) Borrow(blocks int) Status {
	s.mu.Lock()
	defer s.unlock()
	if !s.makeRoom(room{blocks: blocks}) {
		return Busy
	}
	s.lent.Add(int64(blocks))
	return Done
}

// Lent returns the blocks that are borrowed.
func (s *Shard) Lent() int { return int(s.lent.Load()) }

// Repay ends a loan.
func (s *Shard) Repay(blocks int) {
	s.mu.Lock()
	defer s.unlock()
	s.lent.Add(-int64(blocks))
	s.wake()
}

// Suspend is Repay for a borrower that is about to store its blocks, and so wakes nobody.
func (s *Shard) Suspend(blocks int) {
	s.mu.Lock()
	defer s.unlock()
	s.lent.Add(-int64(blocks))
}

// Resume undoes Suspend, for blocks that could not be stored.
func (s *Shard) Resume(blocks int) {
	s.mu.Lock()
	defer s.unlock()
	s.lent.Add(int64(blocks))
	s.makeRoom(room{})
}
