package peer

import (
	"bytes"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestOnlyProtocol0IsSentNoMetadata(t *testing.T) {
	metadata := (&wire.Metadata{CacheControl: "no-store"}).Append(nil)
	d := &wire.Descriptor{Version: 1, Metadata: metadata}
	for _, protocol := range []uint8{0, 1, 0, 1} {
		traits := wire.Traits{Protocol: protocol}
		r := Replicate{Version: 1, Key: []byte("k"), Descriptor: d}.For(traits)
		w := Write{Put: wire.Put{Key: []byte("k"), Extras: wire.Extras{Metadata: metadata}}, Descriptor: d}.For(traits)
		if got := bytes.Count(w.Append(r.Append(nil)), metadata); got != 3*int(protocol) {
			t.Errorf("protocol %d is sent the metadata %d times", protocol, got)
		}
	}
}
