// Package compare is the command that measures ElCache beside memcached, Redis,
// nginx, fio and aria2, and against itself, and holds the results to their targets.
//
// A row starts the servers that it needs and measures two or more sides in
// interleaved rounds. Each kind of row has a file named row_*.go.
package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

type options struct {
	rows          []string
	rounds        int
	duration      time.Duration
	scale         float64
	elcached, dir string
	congestion    string
	json          bool
}

// Command returns the compare command.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "compare",
		Short: "Start ElCache and its peers, measure them in turn, and print ratios",
		Long: "Start ElCache, memcached, Redis and nginx on this machine, measure them in turn, and print ratios.\n\nRows:\n" +
			describeRows(),
		Example: `  elcache-load compare
  elcache-load compare --rows 'get-*,memory' --rounds 15 --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return o.run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringSliceVar(&o.rows, "rows", []string{"*"}, "names of the rows to run; * matches anything")
	f.IntVar(&o.rounds, "rounds", 9, "rounds for each row")
	f.DurationVar(&o.duration, "duration", 500*time.Millisecond, "of each side's turn in a round")
	f.Float64Var(&o.scale, "scale", 1, "multiplies the entries, data and connections of the large rows; the targets are meant for 1")
	f.StringVar(&o.congestion, "congestion", "reno", "TCP congestion control for every server, set in a network namespace of its own; \"host\" stays in this network")
	f.StringVar(&o.elcached, "elcached", "", "path of elcached (default: beside this program, else on PATH, else built from the checkout)")
	f.StringVar(&o.dir, "dir", "", "where to make the temporary directory, on the disk to measure (default: the system's)")
	f.BoolVar(&o.json, "json", false, "print JSON instead of a Markdown table")
	return cmd
}

func (o *options) validate() error {
	const maxRounds, maxScale = 1000, 4
	switch {
	case o.rounds < 1 || o.rounds > maxRounds:
		return fmt.Errorf("--rounds must be from 1 to %d", maxRounds)
	case o.congestion == "":
		return errors.New("--congestion must name a congestion control, or be host")
	case o.duration < time.Millisecond:
		return errors.New("--duration must be at least 1ms")
	case !(o.scale > 0 && o.scale <= maxScale):
		return fmt.Errorf("--scale must be above 0 and at most %d", maxScale)
	}
	return nil
}

func (o *options) programs() (map[servers.Program]string, error) {
	paths := servers.Find()
	if o.elcached == "" {
		return paths, nil
	}
	path, err := exec.LookPath(o.elcached)
	if err == nil {
		paths[servers.ElCache], err = filepath.Abs(path)
	}
	if err != nil {
		return nil, fmt.Errorf("--elcached: %w", err)
	}
	return paths, nil
}

func (o *options) run(ctx context.Context, out, progress io.Writer) (err error) {
	rows, err := selectRows(o.rows)
	err = errors.Join(err, o.validate())
	if err != nil {
		return err
	}
	if servers.Isolated() {
		if err := o.setUpNetwork(progress); err != nil {
			return err
		}
	}
	paths, err := o.programs()
	if err != nil {
		return err
	}
	serverCore, loadCore, err := servers.Cores()
	if err != nil {
		return err
	}
	group, err := servers.NewGroup(paths, o.dir, serverCore)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, group.Close()) }()
	b := &bench{options: *o, group: group, progress: log.New(progress, "", 0)}
	if !group.Has(servers.ElCache) {
		b.progress.Println("building elcached")
		if err := group.BuildElCache(ctx); err != nil {
			return fmt.Errorf("elcached is neither beside this program nor on PATH, so name it with --elcached or run in a checkout: %w", err)
		}
	}
	if o.congestion != hostNetwork && !servers.Isolated() {
		err := runIsolated(ctx, group.Path(servers.ElCache), out, progress)
		if !errors.Is(err, servers.ErrNoNamespace) {
			return err
		}
		b.progress.Printf("staying in the host's network: %v", err)
	}
	report, err := b.newReport(ctx, serverCore, loadCore)
	if err != nil {
		return err
	}
	unpin, err := servers.PinSelf(loadCore)
	if err != nil {
		return err
	}
	report.Lines, err = b.runRows(ctx, rows)
	return errors.Join(err, unpin(), report.write(out, o.json))
}

// runRows goes on after a row has failed, and stops when ctx ends.
func (b *bench) runRows(ctx context.Context, rows []row) (all []line, failures error) {
	for i, r := range rows {
		b.progress.Printf("[%d/%d] %s", i+1, len(rows), r.name)
		result, err := r.measure(ctx, b)
		err = errors.Join(err, b.clear())
		if ctx.Err() != nil {
			return all, errors.Join(failures, ctx.Err())
		}
		if absent, ok := errors.AsType[missing](err); ok {
			result = line{Verdict: skipped, Note: absent.Error()}
		} else if err != nil {
			result = line{Verdict: failed, Note: err.Error()}
			failures = errors.Join(failures, fmt.Errorf("%s: %w", r.name, err))
		}
		result.Row, result.Work = r.name, r.work
		all = append(all, result)
	}
	return all, failures
}
