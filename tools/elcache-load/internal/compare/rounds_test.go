package compare

import (
	"context"
	"strings"
	"testing"
)

// scripted returns a side that gives the values in turn, and notes its turns.
func scripted(name string, order *strings.Builder, p99 float64, values ...float64) side {
	return side{name, func(context.Context) (sample, error) {
		order.WriteString(name)
		s := sample{Value: values[0], P99: p99}
		values = values[1:]
		return s, nil
	}}
}

func TestRatioIsToTheBestPeerRoundByRound(t *testing.T) {
	for name, c := range map[string]struct {
		unit              unit
		target            target
		against           string
		result, low, high float64
		verdict           verdict
	}{
		"met":            {opsPerSecond, target{AtLeast: 2}, "c", 2, 0.5, 3, met},
		"missed":         {opsPerSecond, target{AtLeast: 2.1}, "c", 2, 0.5, 3, missed},
		"p99 worse":      {opsPerSecond, target{AtLeast: 1, P99NoWorse: true}, "c", 2, 0.5, 3, missed},
		"less is better": {microseconds, target{AtMost: 5, P99NoWorse: true}, "b", 5, 1, 6, met},
		"over the limit": {microseconds, target{AtMost: 4}, "b", 5, 1, 6, missed},
		"no target":      {opsPerSecond, target{}, "c", 2, 0.5, 3, ""},
	} {
		var order strings.Builder
		l, err := ratio(t.Context(), 3, c.unit, c.target,
			scripted("a", &order, 20, 60, 40, 50), scripted("b", &order, 30, 10, 40, 10), scripted("c", &order, 10, 20, 20, 100))
		if err != nil || l.Against != c.against || l.Result != c.result || l.Low != c.low || l.High != c.high || l.Verdict != c.verdict {
			t.Errorf("%s: %+v, %v", name, l, err)
		}
		if order.String() != "abcbcacab" {
			t.Errorf("the turns went %s", &order)
		}
	}
}

func TestTableRow(t *testing.T) {
	var order strings.Builder
	l, err := ratio(t.Context(), 2, opsPerSecond, target{AtLeast: 1.5}, scripted("a", &order, 250, 2e6, 3e6), scripted("b", &order, 0, 1e6, 1e6))
	if err != nil {
		t.Fatal(err)
	}
	l.Row, l.Work = "row", "Work"
	var out strings.Builder
	const want = "| row | Work | a: 2,500k ops/s; b: 1,000k ops/s |  | 250 / - | 2.50x | 2.00 to 3.00 | ≥ 1.50x | met |\n"
	if err := (&report{Lines: []line{l}}).write(&out, false); err != nil || !strings.HasSuffix(out.String(), want) {
		t.Errorf("%v:\n%s", err, &out)
	}
}

func TestSelectRows(t *testing.T) {
	rows, err := selectRows([]string{"restart", "hop*", "hop"})
	if err != nil || len(rows) != 3 || rows[0].name != "restart" || rows[2].name != "hop-pipelined" {
		t.Errorf("%v, %v", rows, err)
	}
	for _, patterns := range [][]string{nil, {"get", "nothing"}, {"["}} {
		if _, err := selectRows(patterns); err == nil {
			t.Errorf("%q passed", patterns)
		}
	}
}

func TestCPUIsHeldToTheSamePeerAsTheRate(t *testing.T) {
	steady := func(name string, rate, cpu float64) side {
		return side{name, func(context.Context) (sample, error) { return sample{Value: rate, CPU: cpu}, nil }}
	}
	for most, want := range map[float64]verdict{0.8: met, 0.7: missed} {
		l, err := ratio(t.Context(), 3, mibPerSecond, target{AtLeast: 1, CPUAtMost: most}, steady("a", 30, 75), steady("b", 10, 50), steady("c", 20, 100))
		if err != nil || l.CPURatio != 0.75 || l.Verdict != want {
			t.Errorf("at most %v: %+v, %v", most, l, err)
		}
	}
}
