package compare

import (
	"context"
	"crypto/rand"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// signedAndPlain holds signed S3 reads, on a node that refuses all others, against HTTP
// reads on a node without tokens. cost is how many times as much a signed one may take.
func signedAndPlain(l load, cost float64) measurement {
	l.Prefix = "bucket/"
	return func(ctx context.Context, b *bench) (line, error) {
		closed, err := b.filledNode(ctx, servers.Node{Memory: memory, Token: rand.Text(), S3: true}, l)
		if err != nil {
			return line{}, err
		}
		open, err := b.filledNode(ctx, servers.Node{Memory: memory}, l)
		if err != nil {
			return line{}, err
		}
		signed, plain := lone("S3, signed", closed, l), lone("HTTP", open, l)
		signed.speaks, plain.speaks = protocol.S3, protocol.HTTP
		return b.compareRates(ctx, b.duration, target{AtLeast: 1 / cost}, signed, plain)
	}
}
