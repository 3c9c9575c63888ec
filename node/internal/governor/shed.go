package governor

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// Run sheds connections under pressure, until ctx ends.
func (g *Governor) Run(ctx context.Context) {
	for {
		select {
		case <-g.pressure:
		case <-ctx.Done():
			return
		}
		for g.flowed.Store(g.now()); g.used.Load() > g.limit && ctx.Err() == nil; {
			g.relieve()
			select {
			case <-time.After(10 * time.Millisecond):
			case <-ctx.Done():
			}
		}
	}
}

const (
	// patience is how long a client may keep the node waiting while memory is short.
	patience = time.Second
	// gridlock is how long a jam may let no work in.
	gridlock = 3 * patience
)

// relieve closes stalled connections until the rest are within the limit. In a
// gridlock it also takes those that wait for the node. Near the ceiling
// it cannot wait to see who is stalled, and takes the idlest.
func (g *Governor) relieve() {
	type candidate struct {
		*Account
		moved int64
	}
	var all []candidate
	used, now := g.used.Load(), g.now()
	jammed := used > g.jam()
	if !jammed {
		g.flowed.Store(now)
	}
	stalledBefore, stuck := now-int64(patience), g.flowed.Load() < now-int64(gridlock)
	g.mu.Lock()
	for a := range g.accounts {
		switch shed, moved := a.shed.Load(), a.moved.Load(); {
		case shed && moved >= stalledBefore: // its bytes are about to come back
			used -= a.bytes.Load()
		case !shed && a.bytes.Load() > 0:
			all = append(all, candidate{a, moved})
		}
	}
	g.mu.Unlock()
	slices.SortFunc(all, func(x, y candidate) int { return cmp.Compare(x.moved, y.moved) })
	wasted := used
	for _, c := range all {
		stalled := c.moved < stalledBefore && (c.awaiting.Load() > 0 || stuck)
		if used > g.ceiling()-g.limit/8 || (used > g.limit && stalled) {
			used -= c.bytes.Load()
			c.end()
		}
	}
	// If those who were let in have stalled, so will many who wait, and trying each
	// for a second would keep new clients out for long. As much goes from the queue.
	wasted -= used
	for _, c := range all {
		if jammed && wasted > 0 && c.moved < now-int64(gridlock) && !c.shed.Load() {
			wasted -= c.bytes.Load()
			c.end()
		}
	}
}
