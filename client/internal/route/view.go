package route

import (
	"slices"
	"time"

	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// maxNonOwners is how many nodes beside its owners a request may turn to.
const maxNonOwners = 4

// view is an immutable picture of the cluster, as one node gave it.
type view struct {
	cluster wire.Cluster
	fetched time.Time
	source  *endpoint
	members map[wire.NodeID]member // the live ones; nil if the node is alone
	ringIDs []wire.NodeID
	ring    *ring.Ring[wire.NodeID]
	// deduplicates says that all live members apply a write with an ID at most once.
	deduplicates bool
	// order lists every endpoint, starting with those most likely to answer
	// when an owner does not.
	order []*endpoint
}

type member struct {
	*endpoint
	incarnation uint64
	weight      uint32
}

func (v *view) alone() bool { return v.members == nil }

// newView builds a view from source's answer. It reuses old's ring if that is the same,
// since a ring is costly to build. The caller holds r.mu.
func (r *Router) newView(cluster wire.Cluster, source *endpoint, old *view) *view {
	v := &view{cluster: cluster, fetched: time.Now(), source: source, deduplicates: allDeduplicate(cluster.Members)}
	if len(cluster.Members) <= 1 {
		// A lone node may advertise an address that this client cannot reach, as behind
		// NAT, so the client keeps to the addresses that it was given.
		v.order = appendNew([]*endpoint{source}, r.seeds...)
		return v
	}
	v.members = make(map[wire.NodeID]member, len(cluster.Members))
	var serving, joining []wire.NodeID
	var live []*endpoint
	for _, m := range cluster.Members {
		if !m.State.Live() {
			continue
		}
		e := r.endpointAt(m.Address)
		v.members[m.ID], live = member{e, m.Incarnation, m.Traits.Weight}, append(live, e)
		if m.State == wire.StateJoining {
			joining = append(joining, m.ID)
		} else {
			serving = append(serving, m.ID)
		}
	}
	// A joining member may not have its data yet, so it is on the ring only if no other is.
	v.ringIDs = serving
	if len(serving) == 0 {
		v.ringIDs = joining
	}
	slices.Sort(v.ringIDs)
	if old != nil && v.sameRing(old) {
		v.ring = old.ring
	} else {
		v.ring = ring.NewWeighted(v.ringIDs, cluster.VirtualNodes, func(id wire.NodeID) uint32 { return v.members[id].weight })
	}
	if _, ok := v.members[cluster.From]; ok {
		v.order = []*endpoint{source}
	}
	v.order = appendNew(appendNew(v.order, live...), r.seeds...)
	v.order = appendNew(v.order, source)
	return v
}

func (v *view) sameRing(old *view) bool {
	reweighted := func(id wire.NodeID) bool { return v.members[id].weight != old.members[id].weight }
	return old.ring != nil && old.cluster.VirtualNodes == v.cluster.VirtualNodes &&
		slices.Equal(old.ringIDs, v.ringIDs) && !slices.ContainsFunc(v.ringIDs, reweighted)
}

// allDeduplicate reports whether there are live members, and all of them know write IDs.
func allDeduplicate(members []wire.Member) bool {
	live := func(m wire.Member) bool { return m.State.Live() }
	tooOld := func(m wire.Member) bool { return live(m) && m.Traits.Protocol == 0 }
	return slices.ContainsFunc(members, live) && !slices.ContainsFunc(members, tooOld)
}

// lists reports whether v has the node as a live member. A seed's address may lead to a
// node that v does not list.
func (v *view) lists(node wire.NodeID) bool {
	if v.alone() {
		return node == v.cluster.From
	}
	_, ok := v.members[node]
	return ok
}

// candidates appends the endpoints to try for a point: its owners, and then a
// few others, since any node answers any request. It skips those that are down.
// dst must be empty. The owners are list[:owners].
func (v *view) candidates(dst []*endpoint, point uint64) (list []*endpoint, owners int) {
	if !v.alone() {
		var ids [8]wire.NodeID
		for _, id := range v.ring.Owners(ids[:0], point, v.cluster.Replicas) {
			if e := v.members[id].endpoint; !e.down.Load() {
				dst = appendNew(dst, e)
			}
		}
	}
	owners = len(dst)
	for _, e := range v.order {
		if len(dst) == owners+maxNonOwners {
			break
		}
		if !e.down.Load() {
			dst = appendNew(dst, e)
		}
	}
	return dst, owners
}

// incarnation returns the incarnation that a write carries when it goes to the given
// node at e. A node refuses a write that names any but its current one, so a write that
// lay in a socket during a stall cannot be applied late. If v does not know the node, the
// write names the member that was expected at e, and is refused until v is renewed.
func (v *view) incarnation(e *endpoint, node wire.NodeID) uint64 {
	if m, ok := v.members[node]; ok {
		return m.incarnation
	}
	for _, m := range v.members {
		if m.endpoint == e {
			return m.incarnation
		}
	}
	return 0
}

// goneSince returns the nodes that failed, left or stalled between two views.
func (v *view) goneSince(old *view) map[wire.NodeID]bool {
	gone := map[wire.NodeID]bool{}
	for _, m := range v.cluster.Members {
		was, wasLive := old.members[m.ID]
		if wasLive && m.Incarnation > was.incarnation {
			gone[m.ID] = true
		}
		if !m.State.Live() && (wasLive || m.ID == old.cluster.From) && m.ID != v.cluster.From {
			gone[m.ID] = true
		}
	}
	return gone
}

func appendNew(list []*endpoint, more ...*endpoint) []*endpoint {
	for _, e := range more {
		if !slices.Contains(list, e) {
			list = append(list, e)
		}
	}
	return list
}
