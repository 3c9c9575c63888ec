package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// status is what stat prints.
type status struct {
	summary
	ContentType string `json:"content_type"`
	wire.Metadata
	Flags  uint32        `json:"flags"`
	Chunks int           `json:"chunks"`
	Cached uint64        `json:"cached"`
	Ranges []cachedRange `json:"ranges"`
}

type cachedRange struct {
	Offset uint64 `json:"offset"`
	Length uint64 `json:"length"`
	Tier   string `json:"tier"`
	Dirty  bool   `json:"dirty"`
}

func statusOf(key string, info client.Info, spans []wire.Span) status {
	m := info.Metadata()
	s := status{
		summary:     summary{keyed: keyOf(key), Version: info.Version, Size: info.Size, Expires: info.Expiry},
		ContentType: info.ContentType, Flags: info.Flags, Chunks: info.Chunks, Ranges: []cachedRange{},
		Metadata: m,
	}
	s.Modified = info.Modified()
	for _, span := range spans {
		if span.Length > 0 {
			s.Cached += span.Length
			s.Ranges = append(s.Ranges, cachedRange{span.Offset, span.Length, span.Tier.String(), span.Dirty})
		}
	}
	return s
}

func (s status) String() string {
	var fields, ranges table
	fields.add("key", printable(s.Key))
	fields.add("size", fmt.Sprintf("%s (%d bytes)", readable(s.Size), s.Size))
	fields.add("version", strconv.FormatUint(s.Version, 10))
	if s.summary.Expires.IsZero() {
		fields.add("expires", expiry(s.summary.Expires))
	} else {
		fields.add("expires", fmt.Sprintf("%s (%s)", expiry(s.summary.Expires), humanize.Time(s.summary.Expires)))
	}
	if !s.Modified.IsZero() {
		fields.add("modified", fmt.Sprintf("%s (%s)", expiry(s.Modified), humanize.Time(s.Modified)))
	}
	for _, field := range [][2]string{
		{"content type", s.ContentType}, {"content encoding", s.ContentEncoding}, {"content disposition", s.ContentDisposition},
		{"cache control", s.CacheControl}, {"content language", s.ContentLanguage}, {"expires header", s.Metadata.Expires}, {"origin etag", s.ETag},
	} {
		if field[1] != "" {
			fields.add(field[0], printable(field[1]))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.User)) {
		fields.add("meta "+name, printable(s.User[name]))
	}
	fields.add("flags", strconv.FormatUint(uint64(s.Flags), 10))
	fields.add("chunks", strconv.Itoa(s.Chunks))
	fields.add("cached", fmt.Sprintf("%s of %s", readable(s.Cached), readable(s.Size)))
	for _, r := range s.Ranges {
		if r.Dirty {
			r.Tier += ", dirty"
		}
		ranges.add("", fmt.Sprintf("%d-%d", r.Offset, r.Offset+r.Length-1), readable(r.Length), r.Tier)
	}
	return fields.String() + ranges.String()
}

func (a *app) stat() *cobra.Command {
	return arguments(&cobra.Command{
		Use:   "stat KEY",
		Short: "Describe a value, and which tier holds which ranges",
		Long:  "Describe a value without warming it, and list its cached ranges by tier.\nA dirty range is in memory and waiting for the disk.",
		Example: `  elcache-cli stat models/tiny
  elcache-cli stat models/tiny --json | jq -r .version`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, args []string) error {
			info, spans, err := c.Check(ctx, args[0])
			if err != nil {
				return about(args[0], err)
			}
			s := statusOf(args[0], info, spans)
			return a.print(s, s.String())
		}),
	})
}
