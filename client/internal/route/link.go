package route

import (
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Link is the way to one node, for one attempt.
type Link struct {
	*transport.Conn
	Shared      bool         // the lane is the one for small requests
	Incarnation uint64       // for a write to name; 0 outside a cluster
	WriteID     wire.WriteID // for a write to carry

	atMostOnce bool // there is a WriteID, and every node that it can reach heeds it
}
