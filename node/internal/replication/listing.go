package replication

import (
	"slices"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has what package cluster needs to list keys and to know whether a listing is
// complete.

// LocalHead returns a read of a descriptor's head that asks no other node.
func LocalHead(k *store.Key) Read { return Read{Key: k, Options: HeadOnly, local: true} }

// Agreed returns the current view if it has the given digest and its lease holds, else ErrRetry.
func (m *Machine) Agreed(digest uint64, now time.Time) (*View, error) {
	v, leased := m.leasedView(now)
	if !leased || v.digest != digest || !v.phase.live() {
		return nil, ErrRetry
	}
	return v, nil
}

// AskingOrigin returns the keys in r that have a write from their origin under way on this node.
func (m *Machine) AskingOrigin(r *wire.KeyRange) (keys []string) {
	for _, s := range m.shards {
		s.mu.Lock()
		for _, op := range s.parked {
			if w, ok := op.(*write); ok && w.request.FromOrigin() && r.Contains(string(w.request.Key)) {
				keys = append(keys, string(w.request.Key))
			}
		}
		s.mu.Unlock()
	}
	return keys
}

// Live reports whether this node is a live member.
func (v *View) Live() bool { return v.phase.live() }

// Withholds reports whether this node has keys that it may yet come to serve.
func (v *View) Withholds() bool {
	return v.phase == CatchingUp || slices.ContainsFunc(v.fences, func(f *fence) bool { return f.provisional })
}

// AskRepaired asks whether every member has finished its handoff for v. If so, the keys of
// the members that had failed by then have all their copies again, and done gets nil. done
// runs on the control plane.
func (m *Machine) AskRepaired(v *View, done func(error)) {
	ask := func(p *Peer, done func(error)) {
		m.askHandedOff(p, v.plan, func(finished bool, err error) {
			if err == nil && !finished {
				err = ErrRetry
			}
			done(err)
		})
	}
	m.post(func() {
		if !v.handedOff || v.plan != m.View().plan {
			done(ErrRetry)
			return
		}
		gather(v.peers, ask, done)
	})
}
