package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

func (a *app) warm() *cobra.Command {
	var byPrefix bool
	cmd := &cobra.Command{
		Use:   "warm KEY",
		Short: "Make the cluster fetch whole values from their origin",
		Long: `Make the cluster fetch all of a value from its pool's origin. One byte of each
4 MiB chunk is read, so the value does not pass through this machine.

With --prefix, it fetches every object that the origin lists under KEY. For an
origin that has no listing, give the keys on standard input, one on each line,
whole or without the prefix.`,
		Example: `  elcache-cli warm models/large/weights.safetensors
  elcache-cli warm --prefix models/large/
  elcache-cli warm --prefix mirror/ < keys.txt`,
	}
	cmd.Flags().BoolVar(&byPrefix, "prefix", false, "take KEY as a prefix, and warm all that is under it")
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) error {
		key := args[0]
		if byPrefix {
			return a.warmPrefix(ctx, c, key)
		}
		info, err := firstByte(ctx, c, key)
		if err == nil {
			bar := a.progress(info.Size)
			err = touchChunks(ctx, c, key, info, bar)
			bar.end()
		}
		if err != nil {
			return about(key, err)
		}
		return a.print(summary{keyed: keyOf(key), Version: info.Version, Size: info.Size},
			fmt.Sprintf("%s: %s warmed\n", printable(key), readable(info.Size)))
	})
	return arguments(cmd)
}

func (a *app) warmPrefix(ctx context.Context, c *client.Client, prefix string) error {
	items, err := itemsOf(ctx, c, client.Listing{Prefix: prefix, Source: wire.KeysAtOrigins})
	items = slices.DeleteFunc(items, func(it item) bool { return isFolder(it.key) })
	if errors.Is(err, client.ErrUnsupported) {
		unlisted := err
		items, err = abandonable(ctx, func() ([]item, error) { return readKeys(a.stdin, prefix) })
		if err == nil && len(items) == 0 {
			err = fmt.Errorf("%w: give the keys on standard input, one on each line", unlisted)
		}
	}
	if err == nil && len(items) == 0 {
		err = fmt.Errorf("%w: the origin has no object under it", client.ErrNotFound)
	}
	if err != nil {
		return about(prefix, err)
	}
	return a.bulk(ctx, prefix, "warmed", items, func(ctx context.Context, it item, bar progress) (int64, error) {
		info, err := firstByte(ctx, c, it.key)
		if err != nil {
			return 0, err
		}
		return info.Size, touchChunks(ctx, c, it.key, info, bar)
	})
}

// readKeys reads lines as list --keys prints them. It does not wait for a person to type.
func readKeys(input io.Reader, prefix string) (items []item, err error) {
	if f, ok := input.(*os.File); ok && isTerminal(f) {
		return nil, nil
	}
	lines := bufio.NewScanner(input)
	for number := 1; lines.Scan(); number++ {
		key := lines.Text()
		if strings.HasPrefix(key, `"`) {
			key, err = strconv.Unquote(key)
			if err != nil {
				return nil, fmt.Errorf("line %d of standard input begins with a quote, and is no quoted string", number)
			}
		}
		if key != "" {
			items = append(items, item{prefix + strings.TrimPrefix(key, prefix), -1})
		}
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("reading keys from standard input: %w", err)
	}
	return items, nil
}

// firstByte reads the start of a value and then describes it, since an object that comes in
// one piece has its final version only once it has been read.
func firstByte(ctx context.Context, c *client.Client, key string) (client.Info, error) {
	if isFolder(key) { // a web server would answer with a page about the folder
		return client.Info{}, errors.New("this names a folder: use warm --prefix for what is in it")
	}
	if _, err := c.Get(ctx, key, client.Range(0, 1)); err != nil {
		return client.Info{}, err
	}
	return c.Stat(ctx, key)
}

// parallelWarming is how many chunks of a value warm asks for at once.
const parallelWarming = 32

// touchChunks reads one byte of each chunk, which makes the cluster fetch all of that chunk.
func touchChunks(ctx context.Context, c *client.Client, key string, info client.Info, bar progress) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(parallelWarming)
	for offset := int64(0); offset < info.Size && running.Err() == nil; offset += wire.ChunkSize {
		group.Go(func() error {
			_, err := c.Get(running, key, client.Range(offset, 1), client.AtVersion(info.Version))
			if err == nil {
				bar.add(min(wire.ChunkSize, info.Size-offset))
			}
			return err
		})
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
