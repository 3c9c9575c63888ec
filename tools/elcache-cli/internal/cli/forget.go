package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

func (a *app) forget() *cobra.Command {
	return arguments(&cobra.Command{
		Use:   "forget NODE",
		Short: "Remove a failed node from the cluster for good",
		Long: `Remove a failed member from the cluster for good. NODE is its ID or its address,
as 'elcache-cli nodes' shows them; an address stands for all failed members there.
--addr names a live node to ask. To remove a node that still runs, use drain.`,
		Example: `  elcache-cli --addr cache1:7890 forget cache3:7890
  elcache-cli --addr cache1:7890 forget 5f0c3a9be1d27c44`,
		RunE: a.connected(func(ctx context.Context, c *client.Client, args []string) error {
			members, err := c.Members(ctx)
			if err != nil {
				return err
			}
			failed, err := failedMembers(members, args[0])
			if err != nil {
				return err
			}
			var ids []string
			var text strings.Builder
			for _, m := range failed {
				if err := c.Forget(ctx, m.ID); err != nil {
					return fmt.Errorf("%sforgetting %s: %w", text.String(), describeMember(m), err)
				}
				ids = append(ids, m.ID.String())
				text.WriteString("forgot " + describeMember(m) + "\n")
			}
			return a.print(map[string][]string{"forgotten": ids}, text.String())
		}),
	})
}

// failedMembers returns the failed members that have name as their ID or address,
// or says why there is none.
func failedMembers(members []wire.Member, name string) ([]wire.Member, error) {
	name = strings.TrimSpace(name)
	var failed, live, left []wire.Member
	for _, m := range members {
		switch {
		case !isNamed(m, name):
		case m.State.Live():
			live = append(live, m)
		case m.State == wire.StateFailed:
			failed = append(failed, m)
		default:
			left = append(left, m)
		}
	}
	switch {
	case len(failed) > 0:
		return failed, nil
	case len(live) > 0:
		return nil, fmt.Errorf("%s is %v, and only a failed member can be forgotten: drain it instead", describeMember(live[0]), live[0].State)
	case len(left) > 0:
		return nil, fmt.Errorf("%s has already left the cluster", describeMember(left[0]))
	}
	return nil, fmt.Errorf("no member has the ID or address %s: 'elcache-cli nodes' lists them", printable(name))
}

// isNamed takes a bare host for one with the default port, as --addr does.
func isNamed(m wire.Member, name string) bool {
	return strings.EqualFold(name, m.ID.String()) || strings.EqualFold(name, m.Address) || strings.EqualFold(name+":"+defaultPort, m.Address)
}

func describeMember(m wire.Member) string { return m.ID.String() + " at " + printable(m.Address) }
