package route

import (
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// Link is the way to one node, for one attempt.
type Link struct {
	*transport.Conn
	Shared      bool         // the connection is the one for small requests
	Incarnation uint64       // the node's, which a write must carry; 0 outside a cluster
	WriteID     wire.WriteID // the ID that a write must carry

	atMostOnce bool // there is a WriteID, and every node that it can reach deduplicates writes by it
}
