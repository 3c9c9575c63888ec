package replay

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/dustin/go-humanize"
)

// sizedResult is the result for a trace with sizes.
type sizedResult struct {
	HitRatio     float64 `json:"hit_ratio"`
	ByteHitRatio float64 `json:"byte_hit_ratio"`
	Policy       string  `json:"policy"`
	Bytes        int64   `json:"bytes"`
	Requests     int     `json:"requests"`
	Hits         int     `json:"hits"`
	RequestBytes int64   `json:"request_bytes"`
	HitBytes     int64   `json:"hit_bytes"`
}

func parseCapacities(texts []string) (capacities []int64, _ error) {
	for _, text := range texts {
		n, err := humanize.ParseBytes(text)
		if err != nil || n < 1 || n > math.MaxInt64 {
			return nil, fmt.Errorf("--bytes %q: write the size of the cache, such as 10GiB", text)
		}
		capacities = append(capacities, int64(n))
	}
	return capacities, nil
}

// runSized has no column for the optimum: with sizes, finding it is NP-hard.
func (o *options) runSized(ctx context.Context, out io.Writer, t trace, capacities []int64) error {
	names, single := policies(), o.policy.Name != "" && len(capacities) == 1
	if single {
		names = []string{o.policy.Name}
	}
	requests := func(yield func(uint64, int64) bool) {
		for i, key := range t.keys {
			if (i%4096 == 0 && ctx.Err() != nil) || !yield(key, t.sizes[i]) {
				return
			}
		}
	}
	var results []sizedResult
	for _, capacity := range capacities {
		for _, name := range names {
			p := o.policy
			p.Name = name
			hits, hitBytes, err := p.ReplayBytes(capacity, requests)
			if err != nil {
				return err
			}
			results = append(results, sizedResult{
				ratio(int64(hits), int64(len(t.keys))), ratio(hitBytes, t.bytes), name, capacity, len(t.keys), hits, t.bytes, hitBytes,
			})
		}
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case o.json && single:
		return writeJSON(out, results[0])
	case o.json:
		return writeJSON(out, results)
	}
	return writeSizedTable(out, results, names)
}

func writeSizedTable(out io.Writer, results []sizedResult, names []string) error {
	text := fmt.Appendf(nil, "Hits in percent of %d requests / of %s\n%10s",
		results[0].Requests, humanize.IBytes(uint64(results[0].RequestBytes)), "size")
	for _, name := range names {
		text = fmt.Appendf(text, "%15s", name)
	}
	for row := range slices.Chunk(results, len(names)) {
		text = fmt.Appendf(text, "\n%10s", humanize.IBytes(uint64(row[0].Bytes)))
		for _, r := range row {
			text = fmt.Appendf(text, "%15s", fmt.Sprintf("%.2f/%.2f", 100*r.HitRatio, 100*r.ByteHitRatio))
		}
	}
	_, err := out.Write(append(text, '\n'))
	return err
}
