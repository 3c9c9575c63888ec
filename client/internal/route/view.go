package route

import (
	"slices"

	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// maxStandIns is how many nodes beside its owners a request may turn to.
const maxStandIns = 4

// view is an immutable picture of the cluster, as one node gave it.
type view struct {
	cluster wire.Cluster
	source  *endpoint
	members map[wire.NodeID]member // the live ones; nil if the node is alone
	ringIDs []wire.NodeID
	ring    *ring.Ring[wire.NodeID]
	// order lists every endpoint, starting with those most likely to answer
	// when an owner does not.
	order []*endpoint
}

type member struct {
	*endpoint
	incarnation uint64
}

func (v *view) alone() bool { return v.members == nil }

// newView needs r.mu.
func (r *Router) newView(cluster wire.Cluster, source *endpoint, old *view) *view {
	v := &view{cluster: cluster, source: source}
	if len(cluster.Members) <= 1 {
		// Its own idea of its address may mean nothing from here.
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
		v.members[m.ID], live = member{e, m.Incarnation}, append(live, e)
		if m.State == wire.StateJoining {
			joining = append(joining, m.ID)
		} else {
			serving = append(serving, m.ID)
		}
	}
	if v.ringIDs = serving; len(serving) == 0 {
		v.ringIDs = joining
	}
	slices.Sort(v.ringIDs)
	if old != nil && old.ring != nil && slices.Equal(old.ringIDs, v.ringIDs) && old.cluster.VirtualNodes == cluster.VirtualNodes {
		v.ring = old.ring
	} else {
		v.ring = ring.New(v.ringIDs, cluster.VirtualNodes)
	}
	if _, ok := v.members[cluster.From]; ok {
		v.order = []*endpoint{source}
	}
	v.order = appendNew(appendNew(v.order, live...), r.seeds...)
	v.order = appendNew(v.order, source)
	return v
}

// candidates appends the endpoints to try for a point: its owners, and then a
// few others, since any node answers any request. It skips those that are down.
func (v *view) candidates(dst []*endpoint, point uint64) []*endpoint {
	if !v.alone() {
		var owners [8]wire.NodeID
		for _, id := range v.ring.Owners(owners[:0], point, v.cluster.Replicas) {
			if e := v.members[id].endpoint; !e.down.Load() {
				dst = appendNew(dst, e)
			}
		}
	}
	limit := len(dst) + maxStandIns
	for _, e := range v.order {
		if len(dst) == limit {
			break
		}
		if !e.down.Load() {
			dst = appendNew(dst, e)
		}
	}
	return dst
}

// incarnation returns what a write must name when it goes to the given node at
// e. If v does not know the node, it names the member that was expected there,
// and is refused until v is renewed.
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
