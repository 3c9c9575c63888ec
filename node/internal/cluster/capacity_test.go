package cluster

import (
	"testing"
)

func TestCapacityCountsReplicasAndShares(t *testing.T) {
	const gib = 1 << 30
	for _, c := range []struct {
		name        string
		owners      []ownerRoom
		replicas    int
		least, most int64 // GiB
	}{
		{"equal nodes, one copy", []ownerRoom{{100 * gib, 0.5}, {100 * gib, 0.5}}, 1, 198, 200},
		{"everyone has everything", []ownerRoom{{100 * gib, 1}, {100 * gib, 1}}, 3, 100, 100},
		{"two copies on three", []ownerRoom{{100 * gib, 2. / 3}, {100 * gib, 2. / 3}, {100 * gib, 2. / 3}}, 2, 148, 150},
		{"weights that follow the sizes", []ownerRoom{{100 * gib, 0.25}, {300 * gib, 0.75}}, 1, 395, 400},
		{"weights that do not", []ownerRoom{{100 * gib, 0.5}, {300 * gib, 0.5}}, 1, 198, 200},
		{"a small node is not the last copy", []ownerRoom{{gib, 2. / 3}, {100 * gib, 2. / 3}, {100 * gib, 2. / 3}}, 2, 148, 150},
	} {
		if got := capacityOf(c.owners, c.replicas); got < c.least*gib || got > c.most*gib {
			t.Errorf("%s: %.1f GiB, want %d to %d", c.name, float64(got)/gib, c.least, c.most)
		}
	}
}
