package cli

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/tools/elcache-cli/internal/gocache"
)

func (a *app) gocacheprog() *cobra.Command {
	var o gocache.Options
	cmd := arguments(&cobra.Command{
		Use:   "gocacheprog",
		Short: "Serve Go's build cache from the cluster",
		Long: `Serve Go's build cache from the cluster. The go command starts this itself, and
talks to it on standard input and output. If the cluster fails, the build goes
on without it.`,
		Example: `  export GOCACHEPROG="elcache-cli gocacheprog"
  go build ./...`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, _ []string) error {
			if o.Dir == "" {
				home, err := os.UserCacheDir()
				if err != nil {
					return fmt.Errorf("give --dir, since there is no default: %w", err)
				}
				o.Dir = filepath.Join(home, "elcache-go")
			}
			warnings := log.New(a.stderr, "elcache-cli: ", 0)
			o.Client, o.Warn = c, func(err error) { warnings.Print(err) }
			return gocache.Serve(ctx, o, a.stdin, a.stdout)
		}),
	})
	flags := cmd.Flags()
	flags.StringVar(&o.Prefix, "prefix", "go/", "the `prefix` of the keys")
	flags.StringVar(&o.Dir, "dir", "", "the `directory` for local copies (default elcache-go in the user's cache directory)")
	flags.BoolVar(&o.ReadOnly, "read-only", false, "upload nothing, as suits a read token")
	return cmd
}
