// Package replay is elcache-load replay: it runs a trace of keys through the
// store's eviction policies, and through the best one possible.
package replay

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/store"
)

const optimum = "optimum"

func policies() []string { return []string{"arc", "lru", "2q", "slru", "tinylfu", "auto"} }
func columns() []string  { return append(policies(), optimum) }

type options struct {
	policy store.Policy
	pages  string
	sizes  []int
	bytes  []string
	json   bool
}

type result struct {
	HitRatio float64 `json:"hit_ratio"`
	Policy   string  `json:"policy"`
	Entries  int     `json:"entries"`
	Requests int     `json:"requests"`
	Hits     int     `json:"hits"`
}

func (r result) percent() float64 { return 100 * float64(r.Hits) / float64(r.Requests) }

// Command returns the replay command.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "replay [flags] TRACE",
		Short: "Measure the hit ratios of the eviction policies on a trace",
		Long: `Replay runs a trace through the store's own eviction code, from an empty cache.

TRACE is a plain or gzipped file of one key a line, or - for standard input. A
line of two numbers, KEY BYTES, stands for a request for each 512 bytes: KEY,
KEY+1 and so on. With --bytes, each line is KEY BYTES: one request for a value
of that size.

One policy and one size give one result. Anything else gives a table of all
policies, and of the optimum, which knows the future.`,
		Example: `  elcache-load replay --entries 1000,5000 keys.txt.gz
  elcache-load replay --policy arc --entries 1000 --json keys.txt
  elcache-load replay --bytes 10GiB,100GiB keys-and-sizes.txt`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.SilenceUsage = true
			return o.run(cmd, args[0])
		},
	}
	f := cmd.Flags()
	f.StringVar(&o.policy.Name, "policy", "", "auto, arc, lru, 2q, slru or tinylfu (default: all)")
	f.IntSliceVar(&o.sizes, "entries", nil, "cache sizes in entries (default: 1, 5, 10 and 25% of the distinct keys)")
	f.StringSliceVar(&o.bytes, "bytes", nil, "cache sizes such as 10GiB, for a trace of keys and their sizes")
	f.Float64Var(&o.policy.InsertionPoint, "lru-insertion-point", 0, "where lru puts a new entry, from 0 (the warm end) to below 1")
	f.StringVar(&o.pages, "slru-pages", "1:2:3", "the proportions of slru's pages, coldest first")
	f.BoolVar(&o.json, "json", false, "print JSON: an object for one result, a list of them for a table")
	return cmd
}

func (o *options) validate() error {
	o.policy.Pages = nil
	for page := range strings.SplitSeq(o.pages, ":") {
		n, err := strconv.Atoi(page)
		if err != nil {
			return fmt.Errorf("--slru-pages %q: write whole numbers between colons, such as 1:2:3", o.pages)
		}
		o.policy.Pages = append(o.policy.Pages, n)
	}
	if len(o.sizes) > 0 && len(o.bytes) > 0 {
		return errors.New("give --entries or --bytes, not both")
	}
	for _, n := range o.sizes {
		if n < 1 {
			return fmt.Errorf("--entries %d: a cache holds at least 1", n)
		}
	}
	return o.policy.Validate()
}

func (o *options) run(cmd *cobra.Command, path string) error {
	if err := o.validate(); err != nil {
		return err
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	capacities, err := parseCapacities(o.bytes)
	if err != nil {
		return err
	}
	t, err := loadUntil(ctx, path, cmd.InOrStdin(), len(capacities) > 0)
	if err != nil {
		return err
	}
	if len(capacities) > 0 {
		return o.runSized(ctx, out, t, capacities)
	}
	if t.extents {
		cmd.PrintErrln("Lines of two numbers were read as runs of 512-byte blocks. For keys with sizes, use --bytes.")
	}
	keys := t.keys
	if o.policy.Name == "" || len(o.sizes) != 1 {
		return o.table(ctx, out, keys)
	}
	hits, err := replay(ctx, o.policy, o.sizes[0], keys)
	if err != nil {
		return err
	}
	r := newResult(o.policy.Name, o.sizes[0], hits, len(keys))
	if o.json {
		return writeJSON(out, r)
	}
	_, err = fmt.Fprintf(out, "%s with %d entries: %d hits in %d requests, %.2f%%\n", r.Policy, r.Entries, r.Hits, r.Requests, r.percent())
	return err
}

// loadUntil abandons the read when ctx ends: one from a terminal or a pipe
// cannot be interrupted.
func loadUntil(ctx context.Context, path string, in io.Reader, sized bool) (trace, error) {
	var t trace
	done := make(chan error, 1)
	go func() {
		var err error
		t, err = load(path, in, sized)
		done <- err
	}()
	select {
	case err := <-done:
		return t, err
	case <-ctx.Done():
		return trace{}, ctx.Err()
	}
}

func load(path string, in io.Reader, sized bool) (trace, error) {
	if path == "-" {
		path = "standard input"
	} else {
		f, err := os.Open(path)
		if err != nil {
			return trace{}, err
		}
		defer func() { _ = f.Close() }() // it was only read
		in = f
	}
	t, err := readTrace(in, sized)
	if err != nil {
		return trace{}, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

func replay(ctx context.Context, p store.Policy, entries int, keys []uint64) (int, error) {
	// A cache larger than the trace never fills, so it need not be mapped whole.
	hits, err := p.Replay(min(entries, len(keys)), func(yield func(uint64) bool) {
		for i, key := range keys {
			if (i%4096 == 0 && ctx.Err() != nil) || !yield(key) {
				return
			}
		}
	})
	if err != nil {
		return 0, err
	}
	return hits, ctx.Err()
}

func ratio(part, whole int64) float64 { return math.Round(1e4*float64(part)/float64(whole)) / 1e4 }

func newResult(policy string, entries, hits, requests int) result {
	return result{ratio(int64(hits), int64(requests)), policy, entries, requests, hits}
}

func (o *options) table(ctx context.Context, out io.Writer, keys []uint64) error {
	f, distinct := newFuture(keys)
	sizes := o.sizes
	if len(sizes) == 0 {
		sizes = slices.Compact([]int{max(distinct/100, 1), max(distinct/20, 1), max(distinct/10, 1), max(distinct/4, 1)})
	}
	var results []result
	for _, entries := range sizes {
		for _, name := range columns() {
			var hits int
			var err error
			if p := o.policy; name == optimum {
				hits = f.optimum(entries)
			} else {
				p.Name = name
				hits, err = replay(ctx, p, entries, keys)
			}
			if err != nil {
				return err
			}
			results = append(results, newResult(name, entries, hits, len(keys)))
		}
	}
	if o.json {
		return writeJSON(out, results)
	}
	return writeTable(out, results, distinct)
}

func writeTable(out io.Writer, results []result, distinct int) error {
	text := fmt.Appendf(nil, "Hits in percent of %d requests for %d keys\n%10s", results[0].Requests, distinct, "entries")
	for _, name := range columns() {
		text = fmt.Appendf(text, "%9s", name)
	}
	for row := range slices.Chunk(results, len(columns())) {
		text = fmt.Appendf(text, "\n%10d", row[0].Entries)
		for _, r := range row {
			text = fmt.Appendf(text, "%9.2f", r.percent())
		}
	}
	_, err := out.Write(append(text, '\n'))
	return err
}

func writeJSON[T result | []result | sizedResult | []sizedResult](out io.Writer, v T) error {
	e := json.NewEncoder(out)
	e.SetIndent("", "  ")
	return e.Encode(v)
}
