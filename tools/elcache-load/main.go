// Command elcache-load measures ElCache: it drives a server, compares ElCache
// with its peers, and replays traces through the eviction policies.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/tools/elcache-load/internal/compare"
	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/replay"
	"github.com/elcache/elcache/tools/elcache-load/internal/run"
	"github.com/elcache/elcache/tools/internal/version"
)

func main() {
	root := &cobra.Command{
		Use:           "elcache-load",
		Short:         "Measure ElCache and its peers",
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(run.Command(), compare.Command(), replay.Command())

	// SIGPIPE is caught too, so that a closed output does not strand servers.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := root.ExecuteContext(ctx)
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = context.Cause(ctx)
	}
	stop()
	if err == nil {
		return
	}
	if status, ok := errors.AsType[compare.ExitStatus](err); ok {
		os.Exit(int(status))
	}
	fmt.Fprintln(os.Stderr, "elcache-load:", err)
	if errors.Is(err, driver.ErrWrong) {
		os.Exit(1)
	}
	os.Exit(2)
}
