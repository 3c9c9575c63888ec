package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
)

// topReport is the part of /top that is shown as text.
type topReport struct {
	Nodes, Answered int
	Totals          *struct {
		Requests float64 `json:"requests_per_second"`
		Read     float64 `json:"bytes_read_per_second"`
		Written  float64 `json:"bytes_written_per_second"`
		Origin   float64 `json:"origin_bytes_per_second"`
	}
	Keys, Prefixes []hotName
}

type hotName struct {
	Name      string
	PerSecond float64 `json:"per_second"`
}

func (a *app) top() *cobra.Command {
	var once bool
	cmd := arguments(&cobra.Command{
		Use:   "top",
		Short: "Show the cluster's hottest keys and prefixes",
		Long: `Show the cluster's traffic, and the keys and prefixes with the most requests in about the last
half minute. The rates are estimated from a sample. On a terminal it refreshes until interrupted.`,
		Example: `  elcache-cli top
  elcache-cli top --json`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, _ []string) error {
			if once || a.json || !isTerminal(a.stdout) {
				return a.showTop(ctx, c, "")
			}
			const clearScreen = "\x1b[H\x1b[2J"
			for ctx.Err() == nil {
				if err := a.showTop(ctx, c, clearScreen); err != nil && ctx.Err() == nil {
					return err
				}
				select {
				case <-time.After(2 * time.Second):
				case <-ctx.Done():
				}
			}
			return nil
		}),
	})
	cmd.Flags().BoolVar(&once, "once", false, "print once, on a terminal too")
	return cmd
}

func (a *app) showTop(ctx context.Context, c *client.Client, before string) error {
	raw, err := c.Top(ctx)
	if err != nil {
		return err
	}
	var report topReport
	if err := json.Unmarshal(raw, &report); err != nil {
		return fmt.Errorf("the node's answer is not understood: %w", err)
	}
	return a.print(raw, before+report.String())
}

func (r topReport) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d of %d nodes", r.Answered, r.Nodes)
	if t := r.Totals; t != nil {
		fmt.Fprintf(&text, ": %s requests/s, %s/s read, %s/s written, %s/s from origins",
			perSecond(t.Requests), readable(uint64(t.Read)), readable(uint64(t.Written)), readable(uint64(t.Origin)))
	}
	text.WriteString("\n")
	if len(r.Keys)+len(r.Prefixes) == 0 {
		text.WriteString("\nNo key stands out among the recent requests.\n")
	}
	list := func(heading string, names []hotName) {
		if len(names) == 0 {
			return
		}
		rows := table{{"REQUESTS/S", heading}}
		for _, n := range names {
			rows.add(perSecond(n.PerSecond), printable(n.Name))
		}
		text.WriteString("\n" + rows.String())
	}
	list("PREFIX", r.Prefixes[:min(len(r.Prefixes), 5)])
	list("KEY", r.Keys)
	return text.String()
}

func perSecond(rate float64) string {
	if rate < 10 {
		return fmt.Sprintf("%.2f", rate)
	}
	return humanize.Comma(int64(rate + 0.5))
}
