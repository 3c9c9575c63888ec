package memory

import (
	"time"

	"github.com/elcache/elcache/store/internal/table"
)

// pinOwner says whom a timed pin is for. A timed pin keeps a chunk from eviction until a deadline:
// for a writer until its value is committed, or for a reader until it has reached what was read
// ahead. Neither owner ends the other's pin.
type pinOwner uint8

const (
	forWriter pinOwner = iota
	forReader
)

// pinDeadlines has the time at which each owner's pin ends, or 0.
type pinDeadlines [2]time.Duration

func (h pinDeadlines) end() time.Duration { return max(h[forWriter], h[forReader]) }

func (s *Shard) pinUntil(n *table.Node, by pinOwner, until time.Duration) {
	if n.Pins&pinTimed == 0 {
		n.Pins |= pinTimed
		s.timedPinWeight += n.Weight()
	}
	h := s.timedPins[n.Hash]
	h[by] = max(until, h[by])
	s.timedPins[n.Hash] = h
}

func (s *Shard) endPin(n *table.Node, by pinOwner) {
	if n.Pins&pinTimed == 0 {
		return
	}
	h := s.timedPins[n.Hash]
	h[by] = 0
	s.timedPins[n.Hash] = h
	if h.end() == 0 {
		s.endPins(n)
	}
}

// endPins ends both owners' pins.
func (s *Shard) endPins(n *table.Node) {
	if n.Pins&pinTimed != 0 {
		n.Pins &^= pinTimed
		s.timedPinWeight -= n.Weight()
		delete(s.timedPins, n.Hash)
	}
}

// PinForReader pins a chunk until it is read to its end, or until the given time on the clock of
// Intent.PinUntil. A chunk that was read ahead has never been used, so it would otherwise be the
// first to be evicted.
func (s *Shard) PinForReader(c Chunk, until time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n, e := s.findChunk(c); r != 0 {
		s.pinForReader(n, e, until)
	}
}

func (s *Shard) pinForReader(n *table.Node, e chunk, until time.Duration) {
	if until != 0 && e.next != n.Length { // else the reader has already read it to its end
		s.pinUntil(n, forReader, until)
	}
}

// UnpinForReader undoes PinForReader.
func (s *Shard) UnpinForReader(c Chunk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r, n, _ := s.findChunk(c); r != 0 {
		s.endPin(n, forReader)
	}
}

// ExpirePins ends the timed pins that are over at now, on the clock of Intent.PinUntil.
func (s *Shard) ExpirePins(now time.Duration) {
	s.mu.Lock()
	defer s.unlock()
	for hash, h := range s.timedPins {
		if h.end() <= now {
			s.endPins(s.t.Node(s.t.Find(hash)))
		}
	}
}

// breakOldestPin ends the timed pin with the earliest deadline, and reports whether there was one.
// It is the last resort when nothing can be evicted.
func (s *Shard) breakOldestPin() bool {
	var oldest *table.Node
	for hash, h := range s.timedPins {
		if oldest == nil || h.end() < s.timedPins[oldest.Hash].end() {
			oldest = s.t.Node(s.t.Find(hash))
		}
	}
	if oldest != nil {
		s.endPins(oldest)
	}
	return oldest != nil
}
