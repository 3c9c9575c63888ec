package keyindex

import (
	"context"

	"github.com/elcache/elcache/wire"
)

// Cursor reads one page of a listing. It is for one goroutine.
type Cursor struct {
	x    *Index
	page wire.KeyRange
	at   string // what was last asked for
	scan func(*Scan)
}

// Open returns a cursor, which must be closed. The cursor calls scan when it meets a gap.
// scan must return at once, and in the background call Add for every key of the store, and
// then End.
func (x *Index) Open(page wire.KeyRange, scan func(*Scan)) *Cursor {
	return &Cursor{x: x, page: page, scan: scan}
}

// Next returns the lowest key of the page's range that is not below from, or "". Where the
// index has a gap, it waits for a scan. If ctx ends first the scan goes on, so that a retry
// can use it.
func (c *Cursor) Next(ctx context.Context, from string) (string, error) {
	for c.at = from; ; {
		key, scan, begun := c.next()
		if scan == nil {
			return key, nil
		}
		if begun {
			c.scan(scan)
		}
		select {
		case <-scan.done:
			if scan.err != nil {
				return "", scan.err
			}
		case <-ctx.Done():
			return "", context.Cause(ctx)
		}
	}
}

func (c *Cursor) next() (key string, awaited *Scan, begun bool) {
	x := c.x
	x.mu.Lock()
	defer x.mu.Unlock()
	x.writesLeft = x.writesAllowed
	from := []byte(c.at)
	for _, s := range x.spans[x.find(from):] {
		c.at = max(c.at, s.start)
		if !c.page.Contains(c.at) {
			break
		}
		if s.state != known {
			x.await(c.position())
			begun = x.scan == nil
			if begun {
				x.beginScan()
			}
			return "", x.scan, begun
		}
		if key, ok := s.first(from); ok {
			if !c.page.Contains(key) {
				break
			}
			c.at = key
			return key, nil, false
		}
	}
	return "", nil, false
}

func (c *Cursor) position() position { return position{c.page, c.at} }

// Close ends the page. more says that another may follow it.
func (c *Cursor) Close(more bool) {
	x := c.x
	x.mu.Lock()
	defer x.mu.Unlock()
	x.pageEnded(c.position(), more)
	if x.active.Load() {
		x.markUsed()
	}
}
