package httpapi

import (
	"strconv"
	"time"

	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// checkBody is the body of an answer to ?check.
type checkBody struct {
	Version     string    `json:"version"`
	Size        uint64    `json:"size"`
	Chunks      uint32    `json:"chunks"`
	ContentType string    `json:"content_type,omitempty"`
	Flags       uint32    `json:"flags"`
	Expires     time.Time `json:"expires,omitzero"`
	wire.Metadata
	Spans []checkSpan `json:"ranges"`
	More  bool        `json:"more,omitempty"`
}

type checkSpan struct {
	Offset uint64 `json:"offset"`
	Length uint64 `json:"length"`
	Tier   string `json:"tier"`
	Dirty  bool   `json:"dirty"`
}

func (x *exchange) check(k store.Key) error {
	g := &wire.Get{Key: k.Bytes()}
	if field := x.r.Header.Get("Range"); field != "" {
		head, err := x.Coordinator.Check(x.Context(), k, &wire.Get{Key: g.Key, Brief: true})
		if err != nil {
			return err
		}
		ranges, err := httpserver.ParseRanges(field, head.Size)
		if err != nil {
			return err
		}
		if len(ranges) == 1 {
			g.Range = ranges[0]
		}
	}
	reply, err := x.Coordinator.Check(x.Context(), k, g)
	if err != nil {
		return err
	}
	var m wire.Metadata
	if err := metaheader.ParseStored(&m, reply.Metadata); err != nil {
		return err
	}
	c := &checkBody{
		Version: strconv.FormatUint(reply.Version, 10), Size: reply.Size, Chunks: reply.Chunks, ContentType: string(reply.ContentType),
		Flags: reply.Flags, Spans: []checkSpan{}, More: reply.More,
		Expires: timeOf(reply.Expiry), Metadata: m,
	}
	c.Modified = m.LastModified(reply.Version)
	for _, s := range reply.Spans {
		c.Spans = append(c.Spans, checkSpan{s.Offset, s.Length, s.Tier.String(), s.Dirty})
	}
	writeJSON(x, c)
	return nil
}
