package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
)

// listed is an entry that list prints.
type listed struct {
	summary
	Common     bool      `json:"common,omitempty"`
	Cached     *int64    `json:"cached,omitempty"` // nil from a node that is too old to count
	Modified   time.Time `json:"modified,omitzero"`
	Revalidate time.Time `json:"revalidate,omitzero"`
}

func (a *app) list() *cobra.Command {
	var l client.Listing
	var keysOnly bool
	var limit uint
	cmd := &cobra.Command{
		Use:     "list [PREFIX]",
		Aliases: []string{"ls"},
		Short:   "List the keys in the whole cluster",
		Long: `List the keys that are cached anywhere in the cluster, in byte order. If a value
is cached only in part, or is from an origin, the table also shows how much of
each is cached, and when its origin is next asked about it.`,
		Example: `  elcache-cli list models/
  elcache-cli list models/ --delimiter /
  elcache-cli list --keys | wc -l`,
	}
	cmd.Flags().BoolVar(&keysOnly, "keys", false, "print only the keys, one on each line")
	cmd.Flags().StringVar(&l.Delimiter, "delimiter", "", "fold the keys that have this `text` after PREFIX, as folders do with /")
	cmd.Flags().StringVar(&l.After, "after", "", "begin after this `key`")
	cmd.Flags().UintVar(&limit, "limit", 0, "stop after this `number` of entries (default all)")
	cmd.RunE = a.connected(func(ctx context.Context, c *client.Client, args []string) error {
		l.Prefix, l.CountCached = strings.Join(args, ""), !keysOnly
		entries := firstOf(c.Keys(ctx, l), limit)
		if keysOnly {
			return a.printKeys(entries)
		}
		result := []listed{}
		for e, err := range entries {
			if err != nil {
				return err
			}
			result = append(result, listedOf(e))
		}
		return a.print(result, listTable(result).String())
	})
	return arguments(cmd)
}

type listing = iter.Seq2[client.KeyInfo, error]

// firstOf ends a listing after so many entries, unless that is 0.
func firstOf(entries listing, limit uint) listing {
	return func(yield func(client.KeyInfo, error) bool) {
		var count uint
		for e, err := range entries {
			count++
			if !yield(e, err) || count == limit {
				return
			}
		}
	}
}

// printKeys prints text as the pages come, so that it suits any number of keys.
func (a *app) printKeys(entries listing) error {
	out, all := bufio.NewWriter(a.stdout), []keyed{}
	for e, err := range entries {
		switch {
		case err != nil:
		case a.json:
			all = append(all, keyOf(e.Key))
		default:
			_, err = fmt.Fprintln(out, printable(e.Key))
		}
		if err != nil {
			return cmp.Or(out.Flush(), err)
		}
	}
	return cmp.Or(out.Flush(), a.print(all, ""))
}

func listedOf(e client.KeyInfo) listed {
	l := listed{
		summary: summary{keyed: keyOf(e.Key), Version: e.Version, Size: e.Size, Expires: e.Expiry},
		Common:  e.Common, Modified: e.Modified, Revalidate: e.Revalidate,
	}
	if e.Cached >= 0 && !e.Common {
		l.Cached = &e.Cached
	}
	return l
}

func listTable(entries []listed) (rows table) {
	if len(entries) == 0 {
		return nil
	}
	wide := slices.ContainsFunc(entries, func(e listed) bool { return !e.Revalidate.IsZero() || (e.Cached != nil && *e.Cached < e.Size) })
	add := func(size, cached, expires, revalidate, key string) {
		if wide {
			rows.add(size, cached, expires, revalidate, key)
		} else {
			rows.add(size, expires, key)
		}
	}
	add("SIZE", "CACHED", "EXPIRES", "REVALIDATE", "KEY")
	for _, e := range entries {
		if e.Common {
			add("-", "-", "-", "-", printable(e.Key))
			continue
		}
		cached := "-"
		if e.Cached != nil {
			cached = readable(*e.Cached)
		}
		add(readable(e.Size), cached, expiry(e.Expires), expiry(e.Revalidate), printable(e.Key))
	}
	return rows
}
