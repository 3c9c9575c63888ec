package compare

import (
	"context"
	"fmt"

	"github.com/elcache/elcache/tools/elcache-load/internal/protocol"
	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// againstPeers puts the same load on ElCache, in one of its protocols, and on peers.
func againstPeers(l load, speaks protocol.Name, peers []servers.Program, t target) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		found, err := b.installed(peers...)
		if err != nil {
			return line{}, err
		}
		var contenders []contender
		for _, p := range append([]servers.Program{servers.ElCache}, found...) {
			s, err := b.group.Start(ctx, p, memory, servers.ForSpeed)
			if err == nil {
				err = fill(ctx, s, l)
			}
			if err != nil {
				return line{}, fmt.Errorf("%s: %w", p.Title(), err)
			}
			contenders = append(contenders, lone(p.Title(), s, l))
		}
		contenders[0].speaks = speaks
		return b.compareRates(ctx, b.duration, t, contenders...)
	}
}
