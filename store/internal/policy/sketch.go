package policy

import "math/bits"

const (
	lineWords = 8
	lineBytes = 8 * lineWords
	maxCount  = 15
	// firstLines is the most that a sketch starts with: 4 KiB.
	firstLines = 64
	// agePeriod is after how many additions for each entry the counts are halved.
	agePeriod = 10
	// ageStep is how many lines one addition halves, so that none pays for all.
	ageStep = 16
)

// line is one cache line of 4-bit counters.
type line [lineWords]uint64

// sketch estimates how often each hash was added lately. It is a count-min
// sketch with conservative update, and keeps a hash's four counters in one line.
// It doubles until it has 16 counters for each entry or reaches its budget.
type sketch struct {
	lines     []line
	maxLines  int
	additions int // since the last halving began
	unaged    int // the lines below this one still await that halving
}

func newSketch(budget int64) sketch {
	most := max(int(budget/lineBytes), 1)
	first := most
	for first > firstLines {
		first /= 2
	}
	return sketch{lines: make([]line, first), maxLines: most}
}

// locate returns the line of a hash, and the bits that choose counters in it.
func (s *sketch) locate(hash uint64) (*line, uint64) {
	mixed := mix(hash)
	i, _ := bits.Mul64(mixed, uint64(len(s.lines)))
	return &s.lines[i], mixed
}

// counter returns the place of the i-th of four counters, one in each quarter.
func (l *line) counter(choice uint64, i int) (word *uint64, shift uint64) {
	choice >>= 5 * i
	return &l[2*i+int(choice&1)], (choice >> 1 & 15) * 4
}

func (l *line) least(choice uint64) uint64 {
	least := uint64(maxCount)
	for i := range 4 {
		word, shift := l.counter(choice, i)
		least = min(least, *word>>shift&maxCount)
	}
	return least
}

func (s *sketch) count(hash uint64) uint64 {
	l, choice := s.locate(hash)
	return l.least(choice)
}

// add counts one use of hash, in a cache that now has so many entries.
func (s *sketch) add(hash uint64, entries int) {
	if entries > len(s.lines)*lineWords && 2*len(s.lines) <= s.maxLines {
		s.grow()
	}
	l, choice := s.locate(hash)
	if least := l.least(choice); least < maxCount {
		for i := range 4 {
			if word, shift := l.counter(choice, i); *word>>shift&maxCount == least {
				*word += 1 << shift
			}
		}
	}
	s.age(entries)
}

// grow keeps every count: the hashes of line i move to lines 2i and 2i+1.
func (s *sketch) grow() {
	lines := make([]line, 2*len(s.lines))
	for i := range lines {
		lines[i] = s.lines[i/2]
	}
	s.lines, s.unaged = lines, 2*s.unaged
}

func (s *sketch) age(entries int) {
	s.additions++
	if s.unaged == 0 && s.additions >= agePeriod*max(entries, lineWords) {
		s.additions, s.unaged = 0, len(s.lines)
	}
	for range min(s.unaged, ageStep) {
		s.unaged--
		l := &s.lines[s.unaged]
		for i := range l {
			l[i] = l[i] >> 1 & 0x7777777777777777
		}
	}
}
