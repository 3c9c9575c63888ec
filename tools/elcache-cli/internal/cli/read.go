package cli

import (
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
)

func (a *app) get() *cobra.Command {
	var span byteRange
	var noPromote, recursive bool
	cmd := &cobra.Command{
		Use:   "get KEY [FILE]",
		Short: "Read a value, or a range of it",
		Long: `Write a value to a file, or to standard output if FILE is - or left out.
A get that fails leaves no partial file, and keeps an existing one.

With -r, KEY is a prefix and FILE a directory, in which each key under the
prefix becomes a file. No key can lead out of the directory.`,
		Example: `  elcache-cli get models/tiny weights.bin
  elcache-cli get builds/src.tar | tar x
  elcache-cli get data/events.parquet --range -8 | xxd
  elcache-cli get -r models/tiny/ tiny`,
	}
	span.register(cmd)
	cmd.Flags().BoolVar(&noPromote, "no-promote", false, "do not warm what is read, as suits a backup or a scan")
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "write every value under the prefix KEY into the directory FILE")
	cmd.MarkFlagsMutuallyExclusive("recursive", "range")
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) error {
		key, name := args[0], "-"
		if len(args) > 1 {
			name = args[1]
		}
		var options []client.ReadOption
		if noPromote {
			options = append(options, client.NoPromote())
		}
		if recursive && name == "-" {
			return errors.New("-r needs a directory to write to: the usage is get -r PREFIX DIR")
		} else if recursive {
			return a.getFolder(ctx, c, key, name, options)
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
