package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

func (a *app) get() *cobra.Command {
	var span byteRange
	var noPromote bool
	cmd := &cobra.Command{
		Use:   "get KEY [FILE]",
		Short: "Read a value, or a range of it",
		Long: `Write a value to a file, or to standard output if FILE is - or left out.
A get that fails leaves no partial file, and keeps an existing one.`,
		Example: `  elcache-cli get models/tiny weights.bin
  elcache-cli get builds/src.tar | tar x
  elcache-cli get data/events.parquet --range -8 | xxd`,
	}
	span.register(cmd)
	cmd.Flags().BoolVar(&noPromote, "no-promote", false, "do not warm what is read, as suits a backup or a scan")
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) error {
		key, name := args[0], "-"
		if len(args) > 1 {
			name = args[1]
		}
		var options []client.ReadOption
		if noPromote {
			options = append(options, client.NoPromote())
		}
		var written int64
		toStdout := a.isStdout(name)
		withBar := a.showsProgress() && (!toStdout || !isTerminal(a.stdout))
		err := a.save(ctx, name, func(w io.Writer) (err error) {
			if span.suffix || withBar {
				info, err := c.Stat(ctx, key)
				if err != nil {
					return about(key, err)
				}
				if span.suffix {
					span, options = span.within(info.Size), append(options, client.AtVersion(info.Version))
				}
				if withBar {
					bar := a.progress(span.within(info.Size).length)
					defer bar.end()
					w = io.MultiWriter(w, bar)
				}
			}
			written, err = c.GetTo(ctx, key, w, append(options, client.Range(span.offset, span.length))...)
			return about(key, err)
		})
		if err != nil || toStdout {
			return err
		}
		return a.print(summary{keyed: keyOf(key), Size: written}, "")
	})
	return arguments(cmd)
}

// parallelWarming is how many chunks warm asks for at once.
const parallelWarming = 32

func (a *app) warm() *cobra.Command {
	return arguments(&cobra.Command{
		Use:   "warm KEY",
		Short: "Make the cluster fetch a whole value from its origin",
		Long: `Make the cluster fetch all of a value from its pool's origin. One byte of each
4 MiB chunk is read, so the value does not pass through this machine.`,
		Example: `  elcache-cli warm models/large/weights.safetensors`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, args []string) error {
			key := args[0]
			info, err := a.touchChunks(ctx, c, key)
			if err != nil {
				return about(key, err)
			}
			return a.print(summary{keyed: keyOf(key), Version: info.Version, Size: info.Size},
				fmt.Sprintf("%s: %s warmed\n", printable(key), readable(info.Size)))
		}),
	})
}

func (a *app) touchChunks(ctx context.Context, c *client.Client, key string) (client.Info, error) {
	// An object that comes in one piece has its final version only once read.
	if _, err := c.Get(ctx, key, client.Range(0, 1)); err != nil {
		return client.Info{}, err
	}
	info, err := c.Stat(ctx, key)
	if err != nil {
		return info, err
	}
	bar := a.progress(info.Size)
	defer bar.end()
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
	return info, cmp.Or(group.Wait(), ctx.Err())
}
