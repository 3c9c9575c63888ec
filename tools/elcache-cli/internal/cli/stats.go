package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
)

func (a *app) stats() *cobra.Command {
	return arguments(&cobra.Command{
		Use:   "stats",
		Short: "Print one node's counters",
		Long:  "Print the counters of the first node in --addr that answers, as /stats has them.\nThe first line is the share of reads that the cache served without an origin.",
		Example: `  elcache-cli stats
  elcache-cli --addr cache2:7890 stats --json`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, _ []string) error {
			stats, err := c.Stats(ctx, "")
			if err != nil {
				return err
			}
			var rows table
			decoder := json.NewDecoder(bytes.NewReader(stats))
			decoder.UseNumber()
			if err := flatten(decoder, "", &rows); err != nil {
				return fmt.Errorf("the node's statistics are not JSON: %w", err)
			}
			return a.print(stats, headline(stats)+rows.String())
		}),
	})
}

// headline gives the share of reads that needed no origin. It is worked out here, since older nodes
// only report a ratio in which a read from an origin is a hit.
func headline(stats []byte) string {
	var s struct {
		Hits, Misses uint64
		ByTier       struct{ Origin uint64 } `json:"hits_by_tier"`
	}
	if json.Unmarshal(stats, &s) != nil || s.Hits+s.Misses == 0 {
		return "" // the rows say all that there is
	}
	reads, cached := s.Hits+s.Misses, s.Hits-s.ByTier.Origin
	return fmt.Sprintf("Hit ratio %.1f%% of %d reads: %d from the cache, %d from an origin, %d not found\n\n",
		100*float64(cached)/float64(reads), reads, cached, s.ByTier.Origin, s.Misses)
}

// flatten adds a row for each scalar in the next JSON value, in the node's own
// order, so that counters which a later release adds are printed too.
func flatten(d *json.Decoder, path string, rows *table) error {
	token, err := d.Token()
	if err != nil {
		return err
	}
	open, nested := token.(json.Delim)
	if !nested {
		if token != nil {
			rows.add(printable(path), scalar(path, token))
		}
		return nil
	}
	first := len(*rows)
	for i := 0; d.More(); i++ {
		var name json.Token = i
		if open == '{' {
			name, err = d.Token()
			if err != nil {
				return err
			}
		}
		if err := flatten(d, strings.TrimPrefix(fmt.Sprint(path, ".", name), "."), rows); err != nil {
			return err
		}
	}
	if open == '[' {
		joinScalars(path, rows, first)
	}
	_, err = d.Token()
	return err
}

// joinScalars puts the rows from first on into one, if they are the plain
// elements of the list at path: a histogram would fill the screen.
func joinScalars(path string, rows *table, first int) {
	var cells []string
	for i, row := range (*rows)[first:] {
		if row[0] != fmt.Sprint(path, ".", i) {
			return
		}
		cells = append(cells, row[1])
	}
	if len(cells) > 0 {
		*rows = append((*rows)[:first], []string{path, strings.Join(cells, " ")})
	}
}

func scalar(path string, token json.Token) string {
	text := fmt.Sprint(token)
	if number, ok := token.(json.Number); ok {
		if n, err := strconv.ParseUint(text, 10, 64); err == nil && strings.Contains(path, "bytes") {
			return readable(n)
		}
		if f, err := number.Float64(); err == nil && strings.Contains(text, ".") {
			return strconv.FormatFloat(f, 'f', 3, 64)
		}
	}
	return printable(text)
}
