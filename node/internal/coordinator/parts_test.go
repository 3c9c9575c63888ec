package coordinator

import (
	"reflect"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// What a log parses to survives being written again, and has the chunks for its sizes.
func FuzzParseLog(f *testing.F) {
	p := Part{Number: 2, Size: wire.ChunkSize + 1, Modified: time.UnixMilli(5), ETag: `"a"`, Checksum: []byte{0}, ids: make(wire.IDs, 2*wire.IDSize)}
	f.Add(p.append((&Part{Number: 2, Shared: true}).append(nil)))
	f.Fuzz(func(t *testing.T, log []byte) {
		parts, err := parseLog(log)
		if err != nil {
			return
		}
		var written []byte
		for i, p := range parts {
			if p.ids.Len() != wire.Chunks(p.Size) || (i > 0 && p.Number <= parts[i-1].Number) {
				t.Fatalf("entry %d is %+v", i, p)
			}
			written = p.append(written)
		}
		if again, err := parseLog(written); err != nil || !reflect.DeepEqual(again, parts) {
			t.Fatalf("got %+v, %v, want %+v", again, err, parts)
		}
	})
}
