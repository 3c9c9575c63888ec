package coordinator

import (
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestARunIsReadAheadAtItsPace(t *testing.T) {
	const chunk, depth = wire.ChunkSize, 20
	pendingStore := func(i uint64) uint64 { return i }
	swapped := func(i uint64) uint64 { return i ^ 1 }
	for name, c := range map[string]struct {
		index     func(i uint64) uint64
		length    uint64
		continued bool
		delay     time.Duration
		want      uint64 // chunks beyond the last read
	}{
		"fast":                         {pendingStore, chunk, false, time.Millisecond, depth},
		"four chunks a second":         {pendingStore, chunk, false, time.Second / 4, 8},
		"slow":                         {pendingStore, chunk, false, time.Minute, 2},
		"a client's parallel requests": {swapped, chunk, true, time.Millisecond, depth},
		"out of order":                 {swapped, chunk, false, time.Millisecond, 0},
		"many readers of one range":    {func(uint64) uint64 { return 1 }, 1 << 20, true, time.Millisecond, 0},
	} {
		var rs runs
		var end, fetched uint64
		k, now := newCoordinator(t).Store.Key([]byte("k")), time.Now()
		for i := range uint64(40) {
			span := wire.Range{Offset: c.index(i) * c.length, Length: c.length}
			end, now = max(end, span.Offset+span.Length), now.Add(c.delay)
			ahead := rs.record(k, span, c.continued, depth, now)
			if ahead.Length > 0 && ahead.Offset < fetched {
				t.Errorf("%s: %v is read ahead twice", name, ahead)
			}
			fetched = max(fetched, ahead.Offset+ahead.Length)
		}
		if got := (max(fetched, end) - end) / chunk; got != c.want {
			t.Errorf("%s: %d chunks are read ahead, want %d", name, got, c.want)
		}
	}
}
