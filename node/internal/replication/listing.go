package replication

import (
	"bytes"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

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

// AskRepaired has done called, on the control plane, with nil if every member has made its
// offers for v. The keys of the members that had failed by then have all their copies again.
func (m *Machine) AskRepaired(v *View, done func(error)) {
	ask := func(p *Peer, done func(error)) {
		m.call(p.link, peer.TypeOffered, peer.Numbers(v.plan), m.cfg.RequestTimeout, func(reply []byte, err error) {
			if err == nil && !bytes.Equal(reply, []byte{1}) {
				err = ErrRetry
			}
			done(err)
		})
	}
	m.post(func() {
		if !v.offered || v.plan != m.View().plan {
			done(ErrRetry)
			return
		}
		gather(v.peers, ask, done)
	})
}
