package compare

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"runtime"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/klauspost/cpuid/v2"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// saturated is the generator's busy share from which it may be the limit.
const saturated = 0.95

type report struct {
	Hardware string   `json:"hardware"`
	Pinning  string   `json:"pinning"`
	Network  string   `json:"network"`
	Programs []string `json:"programs"`
	Missing  []string `json:"missing,omitempty"`
	Rounds   int      `json:"rounds"`
	Seconds  float64  `json:"turn_seconds"`
	Scale    float64  `json:"scale"`
	Lines    []line   `json:"rows"`
}

func (b *bench) newReport(ctx context.Context, serverCore, loadCore int) (*report, error) {
	r := &report{
		Hardware: hardware(), Rounds: b.rounds, Seconds: b.duration.Seconds(), Scale: b.scale,
		Network: describeNetwork(servers.Isolated(), servers.Congestion()),
		Pinning: fmt.Sprintf("servers on core %d, load on core %d", serverCore, loadCore),
	}
	if serverCore == servers.NoCore {
		r.Pinning = "unpinned: that takes Linux and two cores, so ElCache may use more cores than its peers"
	}
	for _, p := range []servers.Program{servers.ElCache, servers.Memcached, servers.Redis, servers.Nginx, servers.Fio, servers.Aria2} {
		if !b.group.Has(p) {
			b.progress.Printf("%s is not installed, and is left out", p)
			r.Missing = append(r.Missing, string(p))
			continue
		}
		version, err := b.group.Version(ctx, p)
		if err != nil {
			return nil, err
		}
		r.Programs = append(r.Programs, p.Title()+" "+version)
	}
	return r, nil
}

func hardware() string {
	parts := []string{cmp.Or(cpuid.CPU.BrandName, "unknown processor"), fmt.Sprintf("%d usable cores", runtime.NumCPU())}
	for i, size := range []int{cpuid.CPU.Cache.L2, cpuid.CPU.Cache.L3} {
		if size > 0 {
			parts = append(parts, fmt.Sprintf("%s L%d", humanize.IBytes(uint64(size)), i+2))
		}
	}
	if cpuid.CPU.VM() {
		parts = append(parts, "virtual machine")
	}
	parts = append(parts, runtime.GOOS+"/"+runtime.GOARCH)
	return strings.Join(parts, ", ")
}

func (r *report) write(out io.Writer, asJSON bool) error {
	if asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(r)
	}
	var b strings.Builder
	fmt.Fprintf(&b, "- Hardware: %s; %s\n- Network: %s\n- Programs: %s\n", r.Hardware, r.Pinning, r.Network, strings.Join(r.Programs, ", "))
	if len(r.Missing) > 0 {
		fmt.Fprintf(&b, "- Not installed: %s\n", strings.Join(r.Missing, ", "))
	}
	fmt.Fprintf(&b, "- Rounds: %d, with turns of %v s. Figures are medians; the spread is the lowest and the highest round.\n", r.Rounds, r.Seconds)
	if r.Scale != 1 {
		fmt.Fprintf(&b, "- Scale: %v times the entries, data and connections named below. The targets are meant for 1.\n", r.Scale)
	}
	b.WriteString("\n| Row | Work | Measured | Server CPU, µs/op | p99, µs | Result | Spread | Target | Verdict |\n")
	b.WriteString("|---|---|---|---|---|---|---|---|---|\n")
	var notes []string
	for _, l := range r.Lines {
		fmt.Fprintf(&b, "| %s |\n", strings.Join(l.cells(), " | "))
		notes = append(notes, l.notes()...)
	}
	if len(notes) > 0 {
		fmt.Fprintf(&b, "\n%s\n", strings.Join(notes, "\n"))
	}
	_, err := io.WriteString(out, b.String())
	return err
}

func (l line) cells() []string {
	var measured []string
	for _, s := range l.Sides {
		measured = append(measured, s.Name+": "+l.SideUnit.format(s.Value))
	}
	var result, spread, goal string
	if u := l.ResultUnit; u != "" {
		result, spread = u.format(l.Result), u.number(l.Low)+" to "+u.number(l.High)
		if rounds := len(l.Sides[0].Rounds); rounds == 1 {
			spread = "one round"
		}
		if l.Target.AtLeast > 0 {
			goal = "≥ " + u.format(l.Target.AtLeast)
		} else if l.Target.AtMost > 0 {
			goal = "≤ " + u.format(l.Target.AtMost)
		}
	}
	if l.Target.P99NoWorse {
		goal += ", p99 no worse"
	}
	if l.Target.CPUAtMost > 0 {
		goal += ", CPU ≤ " + times.format(l.Target.CPUAtMost)
	}
	if l.CPURatio > 0 {
		result += " at " + times.format(l.CPURatio) + " CPU"
	}
	return []string{
		l.Row, l.Work, strings.Join(measured, "; "),
		l.perSide(func(s series) float64 { return s.CPU }), l.perSide(func(s series) float64 { return s.P99 }),
		result, spread, goal, string(l.Verdict),
	}
}

// perSide lists a figure in the order of the sides, if any of them has it.
func (l line) perSide(field func(series) float64) string {
	var figures []string
	var some bool
	for _, s := range l.Sides {
		figure := "-"
		if field(s) > 0 {
			figure, some = microseconds.number(field(s)), true
		}
		figures = append(figures, figure)
	}
	if !some {
		return ""
	}
	return strings.Join(figures, " / ")
}

func (l line) notes() (notes []string) {
	if l.Note != "" {
		first, _, _ := strings.Cut(l.Note, "\n")
		notes = append(notes, fmt.Sprintf("- %s: %s", l.Row, first))
	}
	for _, s := range l.Sides {
		if s.Busy >= saturated {
			notes = append(notes, fmt.Sprintf("- %s: the generator was %.0f%% busy with %s, and may have been the limit", l.Row, 100*s.Busy, s.Name))
		}
	}
	return notes
}

// number shows about three digits, or all those before the point.
func (u unit) number(v float64) string {
	switch size := math.Abs(v); {
	case size >= 100:
		return humanize.Comma(int64(math.Round(v)))
	case size >= 10 && u != times:
		return strconv.FormatFloat(v, 'f', 1, 64)
	}
	return strconv.FormatFloat(v, 'f', 2, 64)
}

func (u unit) format(v float64) string {
	switch {
	case u == times:
		return u.number(v) + string(u)
	case u == opsPerSecond && v >= 10_000:
		return u.number(v/1000) + "k " + string(u)
	}
	return u.number(v) + " " + string(u)
}
