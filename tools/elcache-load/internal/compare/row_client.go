package compare

import (
	"context"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// goClient holds one Go client against the raw driver on the same node. The
// client has a goroutine for each request that the raw driver has in flight.
func goClient(l load, t target) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		s, err := b.filledNode(ctx, servers.Node{Memory: memory}, l)
		if err != nil {
			return line{}, err
		}
		client := lone("client", s, l.over(1, l.connections*l.depth))
		client.speaks = driver.GoClient
		return b.compareRates(ctx, b.duration, t, client, lone("raw", s, l))
	}
}
