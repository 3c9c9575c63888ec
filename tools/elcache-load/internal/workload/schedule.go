package workload

import (
	"math"
	"time"
)

// Share is one of several equal shares of a run. Share i of n takes operations
// i, i+n, i+2n and so on.
type Share struct {
	Index, Count int
}

// of returns how many of the first total operations are the share's.
func (s Share) of(total uint64) uint64 {
	n := total / uint64(s.Count)
	if uint64(s.Index) < total%uint64(s.Count) {
		n++
	}
	return n
}

// Pace says how many operations a run has, and when they start. The run ends at
// whichever of Duration and Count is set and comes first.
type Pace struct {
	Duration time.Duration
	Count    uint64
	Rate     float64 // per second; 0 is as fast as replies come
}

// Schedule hands out the start times of one share's operations. All times count
// from the start of the run.
//
// At a fixed rate an operation starts when it was due, not when it could be
// sent. So a stall is charged to every operation that it held up, and not only
// to the few that were in flight.
type Schedule struct {
	share        Share
	rate         float64
	end          time.Duration
	taken, total uint64
}

// lastCall is how long after the end an operation at a fixed rate may still be
// sent: one that is due just before the end is not missed for a late wake-up.
const lastCall = 100 * time.Millisecond

// Schedule returns the schedule of one share.
func (p Pace) Schedule(share Share) Schedule {
	s := Schedule{share: share, rate: p.Rate, end: math.MaxInt64}
	total := uint64(math.MaxUint64)
	if p.Count > 0 {
		total = p.Count
	}
	if p.Duration > 0 {
		s.end = p.Duration
		if p.Rate > 0 {
			total = min(total, uint64(math.Ceil(p.Duration.Seconds()*p.Rate)))
			s.end += lastCall
		}
	}
	s.total = share.of(total)
	return s
}

func (s *Schedule) due(n uint64) time.Duration {
	return time.Duration((float64(n)*float64(s.share.Count) + float64(s.share.Index)) * float64(time.Second) / s.rate)
}

// Over reports whether no more operations are to start.
func (s *Schedule) Over(now time.Duration) bool { return s.taken == s.total || now >= s.end }

// Wait returns how long it is until the next operation is due.
func (s *Schedule) Wait(now time.Duration) time.Duration {
	if s.rate == 0 {
		return 0
	}
	return max(s.due(s.taken)-now, 0)
}

// Take returns the time to measure the next operation from, if one is due.
func (s *Schedule) Take(now time.Duration) (start time.Duration, ok bool) {
	if s.Over(now) {
		return 0, false
	}
	start = now
	if s.rate > 0 {
		start = s.due(s.taken)
		if start > now {
			return 0, false
		}
	}
	s.taken++
	return start, true
}

// Unsent reports, in groups, the operations that were due by now and never
// taken, with the time that they have waited.
func (s *Schedule) Unsent(now time.Duration, report func(waited time.Duration, n uint64)) {
	if s.rate == 0 {
		return
	}
	const groups = 1000
	due := min(s.total, s.share.of(uint64(now.Seconds()*s.rate)))
	for next := s.taken; next < due; {
		n := min((due-s.taken)/groups+1, due-next)
		report(now-s.due(next+n/2), n)
		next += n
	}
}
