package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/elcache/elcache/client"
)

// item is one value of a command that works on many.
type item struct {
	key  string
	size int64 // -1 if it is not known
}

// bulkResult is what a command that works on many values prints.
type bulkResult struct {
	Prefix string `json:"prefix"`
	Keys   int64  `json:"keys"`
	Size   int64  `json:"size"`
	Failed int64  `json:"failed"`
}

// Up to 64 small values are under way at once, or 4 large ones, which move several chunks each.
const (
	bulkCapacity = 64
	maxWeight    = 16
)

func (it item) weight() int64 {
	if it.size < 0 {
		return maxWeight / 2
	}
	return min(1+it.size>>20, maxWeight)
}

// bulk calls do for many items at once, under one progress bar, and prints what was done. do
// returns the item's size. An item that fails is reported, and the others go on unless they
// would fail too.
func (a *app) bulk(ctx context.Context, prefix, did string, items []item, do func(context.Context, item, progress) (int64, error)) error {
	bar := a.progress(totalSize(items))
	result, misses := bulkResult{Prefix: prefix}, int64(0)
	var mu sync.Mutex
	group, running := errgroup.WithContext(ctx)
	room := semaphore.NewWeighted(bulkCapacity)
	for _, it := range items {
		if room.Acquire(running, it.weight()) != nil {
			break
		}
		group.Go(func() error {
			defer room.Release(it.weight())
			size, err := do(running, it, bar)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err == nil:
				result.Keys, result.Size = result.Keys+1, result.Size+size
				return nil
			case running.Err() != nil || errors.Is(err, client.ErrUnauthorized) || errors.Is(err, client.ErrUnavailable):
				return about(it.key, err)
			case errors.Is(err, client.ErrNotFound):
				misses++
			}
			result.Failed++
			bar.end()
			return a.warn(about(it.key, err))
		})
	}
	err := group.Wait()
	bar.end()
	if err == nil {
		err = ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("%w (%d of %s were %s)", err, result.Keys, keyCount(int64(len(items))), did)
	}
	if err := a.print(result, fmt.Sprintf("%s: %s %s, %s\n", printable(prefix), keyCount(result.Keys), did, readable(result.Size))); err != nil {
		return err
	}
	switch result.Failed {
	case 0:
		return nil
	case misses:
		return fmt.Errorf("%d of %s: %w", misses, keyCount(int64(len(items))), client.ErrNotFound)
	}
	return fmt.Errorf("%d of %s failed", result.Failed, keyCount(int64(len(items))))
}

func totalSize(items []item) (total int64) {
	for _, it := range items {
		if it.size < 0 {
			return -1
		}
		total += it.size
	}
	return total
}

func keyCount(n int64) string { return fmt.Sprint(n, " ", english.PluralWord(int(n), "key", "")) }

// warn reports something that does not end the command.
func (a *app) warn(err error) error {
	_, printErr := fmt.Fprintln(a.stderr, "elcache-cli:", err)
	return printErr
}

// itemsOf returns all that a listing has.
func itemsOf(ctx context.Context, c *client.Client, l client.Listing) (items []item, err error) {
	for e, err := range c.Keys(ctx, l) {
		if err != nil {
			return nil, err
		}
		items = append(items, item{e.Key, e.Size})
	}
	return items, nil
}

// isFolder reports whether a key is the name of a folder, as some tools store one.
func isFolder(key string) bool { return strings.HasSuffix(key, "/") }
