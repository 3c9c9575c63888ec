package compare

import (
	"context"
	"fmt"
	"slices"
)

// unit is what a side's value counts.
type unit string

const (
	opsPerSecond unit = "ops/s"
	mibPerSecond unit = "MiB/s"
	microseconds unit = "µs"
	milliseconds unit = "ms"
	seconds      unit = "s"
	bytesEach    unit = "B"
	times        unit = "x"
)

func (u unit) moreIsBetter() bool { return u == opsPerSecond || u == mibPerSecond }

// sample is what one side measured in one round. All but Value may be absent.
type sample struct {
	Value float64 `json:"value"`
	P99   float64 `json:"p99_us,omitempty"`
	CPU   float64 `json:"cpu_us_per_op,omitempty"`
	Busy  float64 `json:"generator_busy,omitempty"`
}

// side is one of the things that a row compares.
type side struct {
	name    string
	measure func(context.Context) (sample, error)
}

// series is a side's samples, with the median of each of their fields.
type series struct {
	Name string `json:"name"`
	sample
	Rounds []sample `json:"rounds"`
}

// interleave measures each side once in each round. The order rotates, so that
// neither a drift of the machine nor going first favours a side.
func interleave(ctx context.Context, rounds int, sides ...side) ([]series, error) {
	all := make([]series, len(sides))
	for round := range rounds {
		for turn := range sides {
			i := (round + turn) % len(sides)
			s, err := sides[i].measure(ctx)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", sides[i].name, err)
			}
			all[i].Rounds = append(all[i].Rounds, s)
		}
	}
	for i := range all {
		s := &all[i]
		s.Name = sides[i].name
		s.Value = median(s.values())
		s.P99 = median(s.each(func(r sample) float64 { return r.P99 }))
		s.CPU = median(s.each(func(r sample) float64 { return r.CPU }))
		s.Busy = median(s.each(func(r sample) float64 { return r.Busy }))
	}
	return all, nil
}

func (s series) each(field func(sample) float64) []float64 {
	values := make([]float64, len(s.Rounds))
	for i, r := range s.Rounds {
		values[i] = field(r)
	}
	return values
}

func (s series) values() []float64 { return s.each(func(r sample) float64 { return r.Value }) }

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// target is what a row's result should be. The zero value is none.
type target struct {
	AtLeast    float64 `json:"at_least,omitempty"`
	AtMost     float64 `json:"at_most,omitempty"`
	P99NoWorse bool    `json:"p99_no_worse,omitempty"`
	CPUAtMost  float64 `json:"cpu_at_most,omitempty"` // of the other side's, for each operation
}

type verdict string

const (
	met     verdict = "met"
	missed  verdict = "missed"
	skipped verdict = "skipped"
	failed  verdict = "failed"
)

// line is a row's result: the median over the rounds, with the lowest and highest.
type line struct {
	Row        string   `json:"row"`
	Work       string   `json:"work"`
	Result     float64  `json:"result"`
	Low        float64  `json:"low"`
	High       float64  `json:"high"`
	ResultUnit unit     `json:"result_unit,omitempty"`
	Against    string   `json:"against,omitempty"`   // the side that a ratio is to
	CPURatio   float64  `json:"cpu_ratio,omitempty"` // to that side's time for each operation
	Target     target   `json:"target,omitzero"`
	Verdict    verdict  `json:"verdict,omitempty"`
	Note       string   `json:"note,omitempty"`
	SideUnit   unit     `json:"side_unit,omitempty"`
	Sides      []series `json:"sides,omitempty"`
}

// absolute measures the sides, and holds the first one's own value to the target.
func absolute(ctx context.Context, rounds int, u unit, t target, sides ...side) (line, error) {
	all, err := interleave(ctx, rounds, sides...)
	if err != nil {
		return line{}, err
	}
	return judge(line{Sides: all, SideUnit: u, ResultUnit: u, Target: t}, all[0].values()), nil
}

// ratio measures the sides, and holds the first against the other with the best
// median. Each round gives one ratio, so what slowed both in it cancels out.
func ratio(ctx context.Context, rounds int, u unit, t target, sides ...side) (line, error) {
	all, err := interleave(ctx, rounds, sides...)
	if err != nil {
		return line{}, err
	}
	best := all[1]
	for _, s := range all[2:] {
		if (s.Value > best.Value) == u.moreIsBetter() {
			best = s
		}
	}
	l := line{Sides: all, SideUnit: u, ResultUnit: times, Against: best.Name, Target: t}
	ratios := all[0].values()
	for i, r := range best.Rounds {
		if r.Value <= 0 {
			return line{Sides: all, SideUnit: u, Verdict: skipped, Note: best.Name + " measured nothing, so there is no ratio"}, nil
		}
		ratios[i] /= r.Value
	}
	l = judge(l, ratios)
	l.CPURatio = cpuRatio(all[0], best)
	switch {
	case t.P99NoWorse && all[0].P99 > best.P99:
		l.Verdict, l.Note = missed, "p99 is worse than that of "+best.Name
	case t.CPUAtMost > 0 && l.CPURatio > t.CPUAtMost:
		l.Verdict, l.Note = missed, fmt.Sprintf("it takes %s the CPU of %s", times.format(l.CPURatio), best.Name)
	}
	return l, nil
}

// cpuRatio returns the median of the rounds' ratios, or 0 if a side's time is not known.
func cpuRatio(ours, theirs series) float64 {
	ratios := make([]float64, len(ours.Rounds))
	for i, r := range theirs.Rounds {
		if r.CPU <= 0 {
			return 0
		}
		ratios[i] = ours.Rounds[i].CPU / r.CPU
	}
	return median(ratios)
}

func judge(l line, results []float64) line {
	l.Result, l.Low, l.High = median(results), slices.Min(results), slices.Max(results)
	switch t := l.Target; {
	case t == target{}:
	case l.Result < t.AtLeast || t.AtMost > 0 && l.Result > t.AtMost:
		l.Verdict = missed
	default:
		l.Verdict = met
	}
	return l
}
