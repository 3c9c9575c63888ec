package node

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// listKeys returns all pages of a listing: each common prefix, and each key with its size.
func (n *testNode) listKeys(q coordinator.KeyQuery) (lines []string, err error) {
	c := coordinator.New(coordinator.Options{Store: n.store, Cluster: n.cluster})
	defer c.Close()
	for {
		page, err := c.ListKeys(testContext(n.t), q)
		if err != nil {
			return nil, err
		}
		if len(page.Entries) > q.Limit || (page.Next != "" && len(page.Entries) < q.Limit) || (len(lines) > 0 && len(page.Entries) == 0) {
			return nil, fmt.Errorf("a page of %d entries for a limit of %d", len(page.Entries), q.Limit)
		}
		for _, e := range page.Entries {
			lines = append(lines, listLine(e.Key, e.Common, int(e.Head.Size)))
		}
		if page.Next == "" {
			return lines, nil
		}
		q.After = page.Next
	}
}

func listLine(key string, common bool, size int) string {
	if common {
		return key
	}
	return fmt.Sprint(key, " ", size)
}

// listing is what listKeys must return, by S3's rules.
func (m clusterModel) listing(q coordinator.KeyQuery, visible func(key string) bool) (lines []string) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		rest, ok := strings.CutPrefix(key, q.Prefix)
		name, common := key, false
		if before, _, found := strings.Cut(rest, q.Delimiter); found && q.Delimiter != "" {
			name, common = q.Prefix+before+q.Delimiter, true
		}
		if ok && m[key] != nil && name > q.After && (visible == nil || visible(key)) {
			lines = append(lines, listLine(name, common, len(m[key])))
		}
	}
	return slices.Compact(lines)
}

func (m clusterModel) requireListing(nodes ...*clusterNode) {
	q := coordinator.KeyQuery{Limit: 30}
	for _, n := range nodes {
		n.t.Helper()
		if got, err := n.listKeys(q); err != nil || !slices.Equal(got, m.listing(q, nil)) {
			n.t.Fatalf("%s lists %q, error %v; want %q", n.elca, got, err, m.listing(q, nil))
		}
	}
}

func TestListKeys(t *testing.T) {
	t.Parallel()
	subtests := newSubtestGroup(t)
	defer subtests.wait()
	subtests.run("pages match a model", listingMatchesModel)
	subtests.run("through failures", listingThroughFailures)
	subtests.run("one replica", listingWithOneReplica)
}

func listingMatchesModel(t *testing.T) {
	_, nodes := startRelayedCluster(t, 4, func(cfg *Config) { cfg.Pools = []PoolConfig{{Prefix: "a/"}, {Prefix: "a/b"}, {Prefix: "b-"}} })
	random, model := rand.New(rand.NewPCG(1, 2)), clusterModel{}
	text := func(most int) (s string) {
		for range random.IntN(most + 1) {
			s += []string{"a", "b", "-", "a/", "b/"}[random.IntN(5)]
		}
		return s
	}
	for step := range 400 {
		n, key := nodes[random.IntN(len(nodes))], cmp.Or(text(4), "c")
		switch choice := random.IntN(10); {
		case choice < 6:
			model[key] = make([]byte, step)
			n.put(key, model[key])
		case choice < 8:
			model[key] = nil
			n.write("DELETE", key, nil)
		default:
			q := coordinator.KeyQuery{Prefix: text(1), After: text(2), Delimiter: []string{"", "/", "b-"}[random.IntN(3)], Limit: 1 + random.IntN(60)}
			shown := random.IntN(16)
			q.Visible = func(p *store.Pool) bool { return shown>>p.Index()&1 != 0 }
			want := model.listing(q, func(key string) bool { return q.Visible(n.store.Pool([]byte(key))) })
			if got, err := n.listKeys(q); err != nil || !slices.Equal(got, want) {
				t.Fatalf("step %d, %+v of pools %04b: %q, error %v; want %q", step, q, shown, got, err, want)
			}
		}
	}
}

func listingThroughFailures(t *testing.T) {
	_, nodes := startRelayedCluster(t, 4, withDisk, shortFailureTimeout)
	a, b, c, d, model := nodes[0], nodes[1], nodes[2], nodes[3], clusterModel{}
	model.write(a, "kept/", 40, 0)
	model.write(a, "gone/", 20, 0)
	model.requireListing(nodes...)

	d.Kill()
	model.requireListing(a)
	model.remove(a, "gone/", 20)
	d.Start(addressesOf(nodes))
	model.requireListing(d, a) // while it catches up, with all of its keys on its disk
	awaitStable(nodes...)

	// Members that die one after the other cost nothing once their share is repaired.
	d.Kill()
	for _, n := range []*clusterNode{a, b, c} {
		eventually(t, "the share is repaired", func() bool { return n.count(wire.StateFailed) == 1 && len(n.cluster.Unrepaired()) == 0 })
	}
	c.Kill()
	model.requireListing(a, b)
}

func listingWithOneReplica(t *testing.T) {
	_, nodes := startRelayedCluster(t, 2, withDisk, func(cfg *Config) { cfg.Cluster.Replicas = 1 })
	a, b, model := nodes[0], nodes[1], clusterModel{}
	model.write(a, "k/", 20, 0)
	b.Stop()
	if lines, err := a.listKeys(coordinator.KeyQuery{Limit: 100}); !errors.Is(err, wire.CodeUnavailable) || !strings.Contains(err.Error(), "forget") {
		t.Fatalf("without a member: %q, error %v", lines, err)
	}
	b.Start(addressesOf(nodes))
	awaitStable(nodes...)
	model.requireListing(a, b)
}
