package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

type nodeStatus struct {
	ID            string  `json:"id"`
	Address       string  `json:"address"`
	State         string  `json:"state"`
	MemoryUsed    uint64  `json:"memory_used"`
	MemorySize    uint64  `json:"memory_size"`
	DiskUsed      uint64  `json:"disk_used"`
	DiskSize      uint64  `json:"disk_size"`
	PendingRepair uint64  `json:"pending_repair"`
	Weight        float64 `json:"weight"`
}

func (a *app) nodes() *cobra.Command {
	return arguments(&cobra.Command{
		Use:     "nodes",
		Short:   "List the cluster's nodes, with their state, use, pending repair and weight",
		Example: `  elcache-cli --addr cache1:7890 nodes`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, _ []string) error {
			members, err := c.Members(ctx)
			if err != nil {
				return err
			}
			slices.SortFunc(members, func(x, y wire.Member) int {
				return cmp.Or(cmp.Compare(x.Address, y.Address), cmp.Compare(x.ID, y.ID))
			})
			var result struct {
				Nodes       []nodeStatus     `json:"nodes"`
				PoolsDiffer *poolDifferences `json:"pools_differ,omitempty"`
			}
			rows := table{{"ID", "ADDRESS", "STATE", "MEMORY", "DISK", "REPAIR", "WEIGHT"}}
			for _, m := range members {
				weight := float64(cmp.Or(m.Traits.Weight, 1000)) / 1000
				result.Nodes = append(result.Nodes, nodeStatus{m.ID.String(), m.Address, m.State.String(),
					m.MemoryUsed, m.MemorySize, m.DiskUsed, m.DiskSize, m.PendingRepair, weight})
				rows.add(m.ID.String(), printable(m.Address), m.State.String(), usage(m.MemoryUsed, m.MemorySize),
					usage(m.DiskUsed, m.DiskSize), strconv.FormatUint(m.PendingRepair, 10), strconv.FormatFloat(weight, 'f', -1, 64))
			}
			text := rows.String()
			if poolsDiffer(members) {
				result.PoolsDiffer = askPoolDifferences(ctx, c)
				text += result.PoolsDiffer.describe(members)
			}
			return a.print(result, text)
		}),
	})
}

func usage(used, size uint64) string {
	if size == 0 {
		return "none"
	}
	return readable(used) + " / " + readable(size)
}

func (a *app) drain() *cobra.Command {
	return arguments(&cobra.Command{
		Use:   "drain",
		Short: "Hand a node's data over before it leaves for good",
		Long: `Make the node at --addr hand all of its data to the others and leave the
cluster for good. It returns when that is done; the node can then be stopped.
A restart needs no drain.`,
		Example: `  elcache-cli --addr cache3:7890 drain`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, _ []string) error {
			addresses, err := a.addresses()
			if err != nil {
				return err
			}
			if len(addresses) > 1 {
				return errors.New("drain takes one node at a time: name just that node with --addr")
			}
			if err := c.Drain(ctx, addresses[0]); err != nil {
				return fmt.Errorf("draining %s: %w", addresses[0], err)
			}
			return a.print(map[string]string{"drained": addresses[0]},
				addresses[0]+" has handed its data over, and can be stopped\n")
		}),
	})
}
