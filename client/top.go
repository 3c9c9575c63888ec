package client

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/elcache/elcache/wire"
)

// Top returns the JSON that a node serves at /top: the cluster's totals, and those of its
// hottest keys and prefixes that the token may read.
func (c *Client) Top(ctx context.Context) (json.RawMessage, error) {
	reply, err := c.router.Direct(ctx, "", wire.TypeTop)
	if errors.Is(err, ErrUnsupported) {
		return nil, wire.Errorf(ErrUnsupported, "the node that answered is too old to know its hottest keys: upgrade it, or ask another")
	}
	return reply, err
}
