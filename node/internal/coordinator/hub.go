package coordinator

import (
	"context"
	"math"
	"time"

	"github.com/elcache/elcache/node/internal/hub"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// HasHub reports whether a pool is read through from a model hub.
func (c *Coordinator) HasHub(p *store.Pool) bool {
	return c.HasOrigin(p) && c.settings(p).Origin.IsHub()
}

func (c *Coordinator) isDocument(k store.Key) bool {
	r, ok := c.originOf(k).HubRequest(nameAtOrigin(k))
	return ok && r.Call != hub.File
}

// openDocument asks for a hub's document. It has no validator, so that is its revalidation too.
func (c *Coordinator) openDocument(ctx context.Context, k store.Key, old *wire.Descriptor) (originAnswer, error) {
	var m wire.Metadata
	hasCopy := old != nil && m.Parse(old.Metadata) == nil && hub.SummaryIn(m.User).Refusal == 0
	body, err := c.originOf(k).OpenDocument(ctx, nameAtOrigin(k), hasCopy)
	if err != nil {
		return originAnswer{}, err
	}
	return c.takeWholeBody(k, body, old, false)
}

// freshUntilFor is freshUntil for an object with the given metadata, which may be a hub's. What a
// commit has or lacks never changes. Any other refusal may end at once, as a miss may.
func (c *Coordinator) freshUntilFor(k store.Key, m *wire.Metadata, now time.Time) int64 {
	r, ok := c.originOf(k).HubRequest(nameAtOrigin(k))
	if !ok {
		return c.freshUntil(k.Pool(), now)
	}
	switch s := hub.SummaryIn(m.User); {
	case s.Refusal != 0 && s.ErrorCode != hub.EntryNotFound:
		return now.Add(missMemory).UnixMilli()
	case r.Immutable():
		return math.MaxInt64
	}
	return c.freshUntil(k.Pool(), now)
}
