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
	var flags writeFlags
	var recursive bool
	cmd := &cobra.Command{
		Use:   "put KEY FILE",
		Short: "Store a file under a key, or a folder under a prefix",
		Long: `Store a file, or standard input if FILE is -, under a key. Chunks that the
cluster has already are not sent again.

With -r, KEY is a prefix and FILE a directory. Each file in it is stored under
the prefix and its path.`,
		Example: `  elcache-cli put models/tiny weights.bin --ttl 7d
  tar c src | elcache-cli put builds/src.tar - --content-type application/x-tar
  elcache-cli put locks/deploy owner.txt --if-absent --write through
  elcache-cli put -r models/tiny/ tiny`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, args []string) error {
			if recursive {
				return a.putFolder(ctx, c, args[0], args[1], flags.all())
			}
			return a.storeFile(ctx, c, (*client.Client).PutFrom, args, flags.all())
		}),
	}
	flags.forPut(cmd)
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "store every file of the directory FILE under the prefix KEY")
	cmd.MarkFlagsMutuallyExclusive("recursive", "if-version")
	return arguments(cmd)
}

func (a *app) append() *cobra.Command {
	var flags writeFlags
	cmd := &cobra.Command{
		Use:     "append KEY FILE",
		Short:   "Add a file to the end of a value",
		Long:    "Add a file, or standard input if FILE is -, to the end of a value, atomically.\nAn absent key starts a new value.",
		Example: `  date | elcache-cli append logs/deploys -`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, args []string) error {
			return a.storeFile(ctx, c, (*client.Client).AppendFrom, args, flags.all())
		}),
	}
	flags.forPut(cmd)
	return arguments(cmd)
}

type storeFunc func(*client.Client, context.Context, string, io.Reader, ...client.WriteOption) (client.Stored, error)

func (a *app) storeFile(ctx context.Context, c *client.Client, store storeFunc, args []string, options []client.WriteOption) error {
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
		stored, err := store(c, ctx, key, &sizedReader{io.TeeReader(source, bar), size}, options...)
		return stored, about(key, err)
	})
	if err != nil {
		return err
	}
	return a.print(summary{keyed: keyOf(key), Version: stored.Version, Size: stored.Size},
		fmt.Sprintf("%s: %s, version %d\n", printable(key), readable(stored.Size), stored.Version))
}

// sizedReader is a source that tells the client its size, so that a node can refuse a value
// that does not fit before it evicts others.
type sizedReader struct {
	io.Reader
	size int64
}

func (m *sizedReader) Len() int { return int(m.size) }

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
		return nil, 0, fmt.Errorf("%s is a directory: use put -r, or pipe an archive of it to FILE -", name)
	}
	f, err := os.Open(name)
	if !info.Mode().IsRegular() {
		return f, -1, err
	}
	return f, info.Size(), err
}

func (a *app) delete() *cobra.Command {
	var flags writeFlags
	var memoryOnly, byPrefix bool
	cmd := &cobra.Command{
		Use:     "delete KEY",
		Aliases: []string{"rm"},
		Short:   "Remove a value, or all under a prefix",
		Long: `Remove a value from every tier of every node. If there was none, the exit
status is 1.

With --prefix, it removes every key that starts with KEY. A node that is down
drops its own when it returns. Origins keep their objects.`,
		Example: `  elcache-cli delete models/tiny
  elcache-cli delete models/tiny --memory-only
  elcache-cli delete --prefix models/old/`,
	}
	flags.forDelete(cmd)
	cmd.Flags().BoolVar(&memoryOnly, "memory-only", false, "move the value out of memory, and keep it on disk")
	cmd.Flags().BoolVar(&byPrefix, "prefix", false, "take KEY as a prefix, and remove all that is under it")
	cmd.MarkFlagsMutuallyExclusive("memory-only", "if-version", "prefix")
	cmd.MarkFlagsMutuallyExclusive("memory-only", "write")
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) (err error) {
		if byPrefix {
			return a.deletePrefix(ctx, c, args[0], flags.all())
		}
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

func (a *app) deletePrefix(ctx context.Context, c *client.Client, prefix string, options []client.WriteOption) error {
	bar := a.counter("keys")
	deleted, err := c.DeletePrefix(ctx, prefix, bar.set, options...)
	bar.end()
	if err != nil {
		return about(prefix, err)
	}
	result := struct {
		Prefix string `json:"prefix"`
		Keys   int64  `json:"keys"`
	}{prefix, deleted}
	return a.print(result, fmt.Sprintf("%s: %s deleted\n", printable(prefix), keyCount(deleted)))
}
