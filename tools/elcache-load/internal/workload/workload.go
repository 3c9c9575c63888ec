// Package workload decides what a load generator asks for, and when: the keys,
// their sizes, reads or writes, and ranges. It knows no protocol and no clock.
package workload

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"

	"github.com/elcache/elcache/tools/elcache-load/internal/content"
	"github.com/elcache/elcache/wire"
)

// Distribution says how keys are picked.
type Distribution string

// The distributions.
const (
	Uniform    Distribution = "uniform"
	Zipf       Distribution = "zipf"
	Sequential Distribution = "sequential"
)

// Mix describes a stream of operations.
type Mix struct {
	Prefix       string
	Keys         uint64 // keys are numbered from First to First+Keys-1
	First        uint64
	Only         []uint32 // if set, the numbers of the keys, in place of the two above
	Distribution Distribution
	Skew         float64 // Zipf's exponent
	Sizes        Sizes
	Reads        float64 // the share of Gets
	Range        uint64  // if not 0, a Get asks for this many bytes at a random offset
	Seed         uint64  // of the order of operations; 0 picks one
}

// Fill returns the mix and the pace that put each of m's keys once.
func (m Mix) Fill() (Mix, Pace) {
	m.Distribution, m.Reads, m.Range = Sequential, 0, 0
	return m, Pace{Count: m.count()}
}

func (m Mix) count() uint64 {
	if m.Only != nil {
		return uint64(len(m.Only))
	}
	return m.Keys
}

// Validate says what is wrong with m, if anything.
func (m Mix) Validate() error {
	const maxSkew = 10
	switch {
	case m.count() == 0 || m.Keys > math.MaxUint32 || m.First+m.Keys > math.MaxUint32:
		return fmt.Errorf("the number of keys must be from 1 to %d", math.MaxUint32)
	case m.Distribution != Uniform && m.Distribution != Zipf && m.Distribution != Sequential:
		return fmt.Errorf("unknown distribution %q: use uniform, zipf or sequential", m.Distribution)
	case m.Distribution == Zipf && !(m.Skew > 0 && m.Skew <= maxSkew):
		return fmt.Errorf("the skew must be above 0 and at most %d", maxSkew)
	case !(m.Reads >= 0 && m.Reads <= 1):
		return errors.New("the share of reads must be from 0 to 1")
	case !regexp.MustCompile(`^[\w./:-]{0,200}$`).MatchString(m.Prefix):
		return errors.New("the prefix may have up to 200 letters, digits and _./:- characters, which every protocol takes")
	}
	return m.Sizes.validate()
}

// Plan is a Mix made ready to run. It is safe for concurrent use.
type Plan struct {
	Mix
	Pattern *content.Pattern

	stem     string // of every key
	stemHash uint64
	zipf     zipf
}

// Plan checks m and prepares it.
func (m Mix) Plan() (*Plan, error) {
	if err := m.Validate(); err != nil {
		return nil, err
	}
	if m.Seed == 0 {
		m.Seed = rand.Uint64()
	}
	// A key names its sizes, or what a run with other sizes left would look wrong.
	stem := fmt.Sprintf("%s%07x-", m.Prefix, wire.KeyPoint([]byte(m.Sizes.String()))>>36)
	p := &Plan{Mix: m, Pattern: content.NewPattern(), stem: stem, stemHash: wire.KeyPoint([]byte(stem))}
	if m.Distribution == Zipf {
		p.zipf = newZipf(m.count(), m.Skew)
	}
	return p, nil
}

// AppendKey adds the name of a key to b: the prefix and 16 more characters.
func (p *Plan) AppendKey(b []byte, key uint32) []byte {
	const hex = "0123456789abcdef"
	return append(append(b, p.stem...),
		hex[key>>28], hex[key>>24&15], hex[key>>20&15], hex[key>>16&15],
		hex[key>>12&15], hex[key>>8&15], hex[key>>4&15], hex[key&15])
}

// Op is one Get or Put.
type Op struct {
	Put            bool
	Key            uint32
	Value          content.Value // a Get has no generation
	Size           uint64        // of the whole value
	Offset, Length uint64        // the bytes that move
}

// Ranged reports whether o asks for less than the whole value.
func (o *Op) Ranged() bool { return o.Length != o.Size }

// Source makes the operations of one share.
type Source struct {
	plan       *Plan
	keys       uint64
	next, step uint64
	state      uint64
	generation uint64
}

// Source returns the source of one share.
func (p *Plan) Source(share Share) Source {
	return Source{
		plan: p, keys: p.count(), next: uint64(share.Index), step: uint64(share.Count),
		state: content.Scramble(content.Scramble(p.Seed) + uint64(share.Index)),
		// Not from the seed: a repeated run must not repeat its content.
		generation: rand.Uint64(),
	}
}

func (s *Source) random() uint64 {
	s.state++
	return content.Scramble(content.Scramble(s.state))
}

// Next sets op to the next operation.
func (s *Source) Next(op *Op) {
	p := s.plan
	op.Key = s.key()
	op.Value = content.Value{Key: content.Scramble(p.stemHash + uint64(op.Key))}
	op.Size = p.Sizes.of(op.Key)
	op.Offset, op.Length = 0, op.Size
	op.Put = p.Reads < 1 && float64(uint32(s.random())) >= p.Reads*(1<<32)
	if op.Put {
		s.generation++
		op.Value.Generation = s.generation
	} else if p.Range > 0 && p.Range < op.Size {
		op.Offset, op.Length = scale(s.random(), op.Size-p.Range+1), p.Range
	}
}

func (s *Source) key() uint32 {
	var rank uint64
	switch p := s.plan; {
	case p.zipf != nil:
		rank = p.zipf.rank(s.random(), s.random())
	case p.Distribution == Sequential:
		rank = s.next % s.keys
		s.next += s.step
	default:
		rank = scale(s.random(), s.keys)
	}
	if s.plan.Only != nil {
		return s.plan.Only[rank]
	}
	return uint32(s.plan.First + rank)
}
