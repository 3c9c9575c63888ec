package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// poolsDiffer reports whether two live members are known to have different pools.
func poolsDiffer(members []wire.Member) bool {
	hashes := map[uint64]bool{}
	for _, m := range members {
		if m.State.Live() && m.Traits.Pools != 0 {
			hashes[m.Traits.Pools] = true
		}
	}
	return len(hashes) > 1
}

// poolDifferences is how the members' pools differ from those of one node.
type poolDifferences struct {
	From string `json:"from,omitempty"` // that node's ID
	// Members holds the prefixes of the pools that differ, by member ID.
	Members map[string][]string `json:"members,omitempty"`
	// Error is why the node could not be asked.
	Error string `json:"error,omitempty"`
}

// askPoolDifferences reports a failure in its result, as the list of nodes is worth
// printing without the pools' names.
func askPoolDifferences(ctx context.Context, c *client.Client) *poolDifferences {
	var stats struct {
		Node struct {
			ID string `json:"id"`
		} `json:"node"`
		Cluster struct {
			PoolsDiffer map[string][]string `json:"pools_differ"`
		} `json:"cluster"`
	}
	body, err := c.Stats(ctx, "")
	if err == nil {
		err = json.Unmarshal(body, &stats)
	}
	if err != nil {
		return &poolDifferences{Error: err.Error()}
	}
	return &poolDifferences{From: stats.Node.ID, Members: stats.Cluster.PoolsDiffer}
}

func (d *poolDifferences) describe(members []wire.Member) string {
	var lines []string
	for _, m := range members {
		var names []string
		for _, prefix := range d.Members[m.ID.String()] {
			names = append(names, fmt.Sprintf("%q", prefix))
		}
		if len(names) > 0 {
			lines = append(lines, fmt.Sprintf("  %s differs from %s in %s\n", describeMember(m), printable(d.From), strings.Join(names, ", ")))
		}
	}
	switch {
	case d.Error != "":
		lines = []string{"  Their names could not be fetched: " + printable(d.Error) + "\n"}
	case len(lines) == 0:
		lines = []string{"  The node that answered does not know which: ask again, or ask another.\n"}
	}
	return "\nThe nodes' pools differ. Give every node the same [[pool]] settings.\n" + strings.Join(lines, "")
}
