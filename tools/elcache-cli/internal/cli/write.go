package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
)

func (a *app) put() *cobra.Command {
	return a.storing((*client.Client).PutFrom, &cobra.Command{
		Use:   "put KEY FILE",
		Short: "Store a file under a key",
		Long:  "Store a file, or standard input if FILE is -, under a key. Chunks that the\ncluster has already are not sent again.",
		Example: `  elcache-cli put models/tiny weights.bin --ttl 7d
  tar c src | elcache-cli put builds/src.tar - --content-type application/x-tar
  elcache-cli put locks/deploy owner.txt --if-absent --write through`,
	})
}

func (a *app) append() *cobra.Command {
	return a.storing((*client.Client).AppendFrom, &cobra.Command{
		Use:     "append KEY FILE",
		Short:   "Add a file to the end of a value",
		Long:    "Add a file, or standard input if FILE is -, to the end of a value, atomically.\nAn absent key starts a new value.",
		Example: `  date | elcache-cli append logs/deploys -`,
	})
}

type storeFunc func(*client.Client, context.Context, string, io.Reader, ...client.WriteOption) (client.Stored, error)

func (a *app) storing(store storeFunc, cmd *cobra.Command) *cobra.Command {
	var flags writeFlags
	flags.forPut(cmd)
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) error {
		key := args[0]
		stored, err := abandonable(ctx, func() (client.Stored, error) {
			source, size, err := a.open(args[1])
			if err != nil {
				return client.Stored{}, err
			}
			defer func() { _ = source.Close() }() // it was only read
			// Fail before a long or interactive input has been read in vain.
			if _, err := c.Members(ctx); err != nil {
				return client.Stored{}, err
			}
			bar := a.progress(size)
			defer bar.end()
			stored, err := store(c, ctx, key, &measured{io.TeeReader(source, bar), size}, flags.all()...)
			return stored, about(key, err)
		})
		if err != nil {
			return err
		}
		return a.print(summary{keyed: keyOf(key), Version: stored.Version, Size: stored.Size},
			fmt.Sprintf("%s: %s, version %d\n", printable(key), readable(stored.Size), stored.Version))
	})
	return arguments(cmd)
}

// measured is a source that tells the client its size, which a node may refuse.
type measured struct {
	io.Reader
	size int64
}

func (m *measured) Len() int { return int(m.size) }

// open returns a file or standard input, and its size or else -1.
func (a *app) open(name string) (io.ReadCloser, int64, error) {
	if name == "-" {
		return io.NopCloser(a.stdin), -1, nil
	}
	info, err := os.Stat(name)
	if err != nil {
		return nil, 0, err
	}
	if info.IsDir() {
		return nil, 0, fmt.Errorf("%s is a directory: pipe an archive of it to FILE -", name)
	}
	f, err := os.Open(name)
	if !info.Mode().IsRegular() {
		return f, -1, err
	}
	return f, info.Size(), err
}

func (a *app) delete() *cobra.Command {
	var flags writeFlags
	var memoryOnly bool
	cmd := &cobra.Command{
		Use:   "delete KEY",
		Short: "Remove a value",
		Long:  "Remove a value from every tier of every node. If there was none, the exit\nstatus is 1.",
		Example: `  elcache-cli delete models/tiny
  elcache-cli delete models/tiny --memory-only`,
	}
	flags.forDelete(cmd)
	cmd.Flags().BoolVar(&memoryOnly, "memory-only", false, "move the value out of memory, and keep it on disk")
	cmd.MarkFlagsMutuallyExclusive("memory-only", "if-version")
	cmd.MarkFlagsMutuallyExclusive("memory-only", "write")
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) (err error) {
		key, did := args[0], "deleted"
		result := struct {
			keyed
			Existed bool `json:"existed"`
		}{keyed: keyOf(key)}
		if memoryOnly {
			did = "moved out of memory"
			result.Existed, err = c.Evict(ctx, key)
		} else {
			result.Existed, err = c.Delete(ctx, key, flags.all()...)
		}
		if err != nil {
			return about(key, err)
		}
		if result.Existed {
			return a.print(result, fmt.Sprintf("%s: %s\n", printable(key), did))
		}
		return cmp.Or(a.print(result, ""), about(key, client.ErrNotFound))
	})
	return arguments(cmd)
}
