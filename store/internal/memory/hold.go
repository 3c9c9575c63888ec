package memory

import (
	"time"

	"github.com/elcache/elcache/store/internal/table"
)

// holder is whom a chunk is kept from eviction for. Neither ends the other's hold.
type holder uint8

const (
	forWriter holder = iota
	forReader
)

// holds has the time at which each holder's hold ends, or 0.
type holds [2]time.Duration

func (h holds) end() time.Duration { return max(h[forWriter], h[forReader]) }

func (s *Shard) hold(n *table.Node, by holder, until time.Duration) {
	if n.Pins&pinHeld == 0 {
		n.Pins |= pinHeld
		s.heldWeight += n.Weight()
	}
	h := s.held[n.Hash]
	h[by] = max(until, h[by])
	s.held[n.Hash] = h
}

func (s *Shard) endHold(n *table.Node, by holder) {
	if n.Pins&pinHeld == 0 {
		return
	}
	h := s.held[n.Hash]
	h[by] = 0
	s.held[n.Hash] = h
	if h.end() == 0 {
		s.unhold(n)
	}
}

// unhold ends both holds.
func (s *Shard) unhold(n *table.Node) {
	if n.Pins&pinHeld != 0 {
		n.Pins &^= pinHeld
		s.heldWeight -= n.Weight()
		delete(s.held, n.Hash)
	}
}

// HoldForReader keeps a chunk until it is read to its end, or until the given time on the
// clock of Intent.HoldUntil, unless nothing else can go. As one that was never used, it
// would otherwise be the first to be evicted.
func (s *Shard) HoldForReader(c Chunk, until time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n, e := s.findChunk(c); r != 0 {
		s.holdForReader(n, e, until)
	}
}

func (s *Shard) holdForReader(n *table.Node, e chunk, until time.Duration) {
	if until != 0 && e.next != n.Length { // or its reader has been and gone
		s.hold(n, forReader, until)
	}
}

// EndReaderHold undoes HoldForReader.
func (s *Shard) EndReaderHold(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n, _ := s.findChunk(c); r != 0 {
		s.endHold(n, forReader)
	}
}

// EndHolds ends the holds that are over at now, on the clock of Intent.HoldUntil.
func (s *Shard) EndHolds(now time.Duration) {
	s.mu.Lock()
	defer s.unlock()
	for hash, h := range s.held {
		if h.end() <= now {
			s.unhold(s.t.Node(s.t.Find(hash)))
		}
	}
}

// breakOldestHold is the last resort when nothing can be evicted.
func (s *Shard) breakOldestHold() bool {
	var oldest *table.Node
	for hash, h := range s.held {
		if oldest == nil || h.end() < s.held[oldest.Hash].end() {
			oldest = s.t.Node(s.t.Find(hash))
		}
	}
	if oldest != nil {
		s.unhold(oldest)
	}
	return oldest != nil
}
