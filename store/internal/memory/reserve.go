package memory

// Reserve makes room for blocks that are arriving in a stage, and keeps it until Unreserve. It
// returns Busy while too much of the shard cannot be evicted.
func (s *Shard) Reserve(blocks int) Status {
	s.mu.Lock()
	defer s.unlock()
	if !s.makeRoom(room{blocks: blocks}) {
		return Busy
	}
	s.forStages.Add(int64(blocks))
	return Done
}

// Reserved returns the blocks that are reserved for stages.
func (s *Shard) Reserved() int { return int(s.forStages.Load()) }

// Unreserve gives reserved blocks back, and wakes those who wait for room.
func (s *Shard) Unreserve(blocks int) {
	s.mu.Lock()
	defer s.unlock()
	s.forStages.Add(-int64(blocks))
	s.wake()
}

// SuspendReservation is Unreserve for a stage that is about to store its blocks in that room, and
// so wakes nobody.
func (s *Shard) SuspendReservation(blocks int) {
	s.mu.Lock()
	defer s.unlock()
	s.forStages.Add(-int64(blocks))
}

// ResumeReservation undoes SuspendReservation, for blocks that could not be stored.
func (s *Shard) ResumeReservation(blocks int) {
	s.mu.Lock()
	defer s.unlock()
	s.forStages.Add(int64(blocks))
	s.makeRoom(room{})
}
