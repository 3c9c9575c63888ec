// Package run is the command that drives one server and reports what it measured.
package run

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/workload"
	"github.com/elcache/elcache/tools/internal/trust"
)

type options struct {
	target        driver.Target
	job           driver.Job
	sizes, ranges string
	tlsCA         string
	prefill, json bool
}

// Command returns the run command.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Drive a server, check its replies, and report throughput and latency",
		Example: `  elcache-load run --prefill --connections 8 --depth 32
  elcache-load run --size 4MiB --keys 64 --reads 0 --connections 4
  elcache-load run --protocol redis --prefill --reads 0.9 --distribution zipf --rate 20000`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.job.Count > 0 && !cmd.Flags().Changed("duration") {
				o.job.Duration = 0
			}
			if err := o.complete(); err != nil {
				return err
			}
			return o.run(cmd.Context(), cmd.OutOrStdout())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar((*string)(&o.target.Protocol), "protocol", string(protocol.ELCA), "elca, http, s3, memcached, redis, or client for ElCache's Go client")
	f.StringSliceVar(&o.target.Addrs, "addr", nil, "host:port or a socket's path; connections take several in turn (default: the protocol's port on 127.0.0.1)")
	f.StringVar(&o.target.Token, "token", "", "ElCache's token, or Redis's password")
	f.StringVar(&o.tlsCA, "tls-ca", "", "use TLS, and trust the authorities in this PEM file; for the protocol client")
	f.IntVarP(&o.target.Connections, "connections", "c", 8, "connections")
	f.IntVarP(&o.target.Depth, "depth", "p", 1, "requests in flight on each connection")
	f.IntVar(&o.target.Threads, "threads", 1, "event loops to spread the connections over")
	f.StringVarP(&o.sizes, "size", "s", "128", "value size: one (4MiB), a list (128,64KiB) or a range (100-1KiB)")
	f.Float64Var(&o.job.Reads, "reads", 1, "share of operations that are Gets, from 0 to 1")
	f.StringVar(&o.ranges, "range", "0", "make each Get ask for this many bytes at a random offset")
	f.Uint64VarP(&o.job.Keys, "keys", "k", 10_000, "number of keys")
	f.StringVar(&o.job.Prefix, "prefix", "", "start of every key")
	f.StringVar((*string)(&o.job.Distribution), "distribution", string(workload.Uniform), "of keys: uniform, zipf or sequential")
	f.Float64Var(&o.job.Skew, "skew", 0.99, "exponent of the Zipf distribution")
	f.Uint64Var(&o.job.Seed, "seed", 0, "fixes the order of operations (default: random)")
	f.BoolVar(&o.prefill, "prefill", false, "put every key once before measuring")
	f.DurationVarP(&o.job.Duration, "duration", "d", 10*time.Second, "how long to run")
	f.Uint64VarP(&o.job.Count, "count", "n", 0, "stop after this many operations")
	f.Float64Var(&o.job.Rate, "rate", 0, "operations a second in all, timed from when each was due (default: as fast as possible)")
	f.DurationVar(&o.target.Timeout, "timeout", 30*time.Second, "give up on a server that is silent this long")
	f.BoolVar(&o.json, "json", false, "print JSON")
	return cmd
}

func (o *options) complete() (err error) {
	o.job.Sizes, err = workload.ParseSizes(o.sizes)
	if err != nil {
		return fmt.Errorf("--size: %w", err)
	}
	o.job.Range, err = humanize.ParseBytes(o.ranges)
	if err != nil {
		return fmt.Errorf("--range: %q is not a size", o.ranges)
	}
	if o.tlsCA != "" {
		o.target.TLS, err = trust.File(o.tlsCA)
		if err != nil {
			return fmt.Errorf("--tls-ca: %w", err)
		}
	}
	if len(o.target.Addrs) == 0 {
		ports := map[protocol.Name]string{protocol.HTTP: "8080", protocol.S3: "9000", protocol.Memcached: "11211", protocol.Redis: "6379"}
		o.target.Addrs = []string{"127.0.0.1:" + cmp.Or(ports[o.target.Protocol], "7890")}
	}
	return o.job.Validate()
}

func (o *options) run(ctx context.Context, out io.Writer) (err error) {
	d, err := driver.Open(ctx, o.target)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	if o.prefill {
		filled, err := d.Run(ctx, driver.Fill(o.job.Mix))
		err = cmp.Or(err, filled.Err())
		if err != nil {
			return fmt.Errorf("prefill: %w", err)
		}
	}
	result, err := d.Run(ctx, o.job)
	if err == nil || result.Seconds > 0 {
		err = errors.Join(err, o.print(out, result))
	}
	switch {
	case result.Wrong > 0:
		return errors.Join(result.Err(), err)
	case result.Ops == 0:
		return cmp.Or(err, result.Err())
	}
	return err
}

func (o *options) print(out io.Writer, r driver.Result) error {
	if o.json {
		return json.NewEncoder(out).Encode(r)
	}
	count := func(n uint64) string { return humanize.Comma(int64(n)) }
	var b strings.Builder
	fmt.Fprintf(&b, "operations  %s in %.2f s: %s hits, %s misses, %s puts\n", count(r.Ops), r.Seconds, count(r.Hits), count(r.Misses), count(r.Puts))
	fmt.Fprintf(&b, "throughput  %s ops/s, %.1f MiB/s\n", count(uint64(math.Round(r.OpsPerSecond))), r.MiBPerSecond)
	if r.Hits+r.Misses > 0 {
		fmt.Fprintf(&b, "hit ratio   %.4f\n", r.HitRatio)
	}
	fmt.Fprintf(&b, "latency     p50 %.3f ms, p99 %.3f ms, p99.9 %.3f ms, max %.3f ms\n", r.P50/1e3, r.P99/1e3, r.P999/1e3, r.Max/1e3)
	fmt.Fprintf(&b, "failures    %s errors, %s wrong replies\n", count(r.Errors), count(r.Wrong))
	if r.Errors > 0 {
		fmt.Fprintf(&b, "first error %s\n", r.FirstError)
	}
	if r.Unsent > 0 {
		fmt.Fprintf(&b, "behind      %s operations were due and never sent\n", count(r.Unsent))
	}
	if r.Busy > 0 {
		fmt.Fprintf(&b, "generator   %.0f%% busy\n", 100*r.Busy)
	}
	_, err := io.WriteString(out, b.String())
	return err
}
