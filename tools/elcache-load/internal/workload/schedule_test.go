package workload

import (
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

func takeAll(s *Schedule, now time.Duration) (starts []time.Duration) {
	for start, ok := s.Take(now); ok; start, ok = s.Take(now) {
		starts = append(starts, start)
	}
	return starts
}

func TestAStallDoesNotMoveTheSchedule(t *testing.T) {
	s := Pace{Duration: time.Second, Rate: 100}.Schedule(Share{0, 1})
	if got := takeAll(&s, 3*ms); !slices.Equal(got, []time.Duration{0}) || s.Wait(3*ms) != 7*ms {
		t.Fatalf("took %v, and the next is due in %v", got, s.Wait(3*ms))
	}
	if got := takeAll(&s, 45*ms); !slices.Equal(got, []time.Duration{10 * ms, 20 * ms, 30 * ms, 40 * ms}) {
		t.Errorf("after a stall the operations start at %v", got)
	}
	if got := takeAll(&s, 1001*ms); len(got) != 95 || !s.Over(1001*ms) {
		t.Errorf("%d operations were left at the end, want 95", len(got))
	}
}

func TestSharesSplitARateEvenly(t *testing.T) {
	var starts []time.Duration
	for i := range 3 {
		s := Pace{Count: 5, Rate: 1000}.Schedule(Share{i, 3})
		starts = append(starts, takeAll(&s, time.Hour)...)
	}
	if slices.Sort(starts); !slices.Equal(starts, []time.Duration{0, ms, 2 * ms, 3 * ms, 4 * ms}) {
		t.Errorf("the operations start at %v", starts)
	}
}

func TestWhatIsNeverSentIsReportedWithItsWait(t *testing.T) {
	s := Pace{Duration: time.Second, Rate: 1e6}.Schedule(Share{0, 1})
	sent := len(takeAll(&s, 0))
	const now = 2 * time.Second
	if _, ok := s.Take(now); ok {
		t.Error("an operation started long after the end")
	}
	var count uint64
	var total time.Duration
	s.Unsent(now, func(waited time.Duration, n uint64) { count, total = count+n, total+waited*time.Duration(n) })
	if mean := total / time.Duration(count); int(count)+sent != 1e6 || (mean-1500*ms).Abs() > ms {
		t.Errorf("%d are unsent, with a mean wait of %v", count, mean)
	}
}

func TestWithoutARateOperationsStartNow(t *testing.T) {
	s := Pace{Duration: time.Second, Count: 2}.Schedule(Share{0, 1})
	if _, ok := s.Take(time.Second); ok {
		t.Error("an operation started at the end")
	}
	if got := takeAll(&s, 5*ms); !slices.Equal(got, []time.Duration{5 * ms, 5 * ms}) {
		t.Errorf("the operations start at %v", got)
	}
}
