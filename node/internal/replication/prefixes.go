package replication

import (
	"maps"
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
)

// Deleting the keys under a prefix one by one leaves a hint for each. But a member that is
// away may have keys that no live one has, and those are not found. So every live member
// also keeps one hint for the prefix.
//
// Fences and the latest versions know keys only by their hashes, and cannot withhold a
// prefix. So the member drops those keys before it counts the hints as read.
//
// A copy that repair is making may be on neither member when they list their keys, if its
// source has evicted it. So a live member takes no more copies of what the hint outdates.

// prefixVersions has the version up to which the keys under each of some prefixes are deleted.
type prefixVersions struct {
	upTo    map[uint64]uint64 // by the hint's hash
	lengths []uint8
}

func (p *prefixVersions) add(h peer.Hint) {
	if p.upTo == nil {
		p.upTo = map[uint64]uint64{}
	}
	p.upTo[h.Hash] = max(p.upTo[h.Hash], h.Version)
	if length, _ := h.PrefixLength(); !slices.Contains(p.lengths, length) {
		p.lengths = append(p.lengths, length)
	}
}

func (p *prefixVersions) outdates(key []byte, version uint64) bool {
	for _, length := range p.lengths {
		for n := int(length); n <= len(key); n += 256 {
			if p.upTo[peer.PrefixHash(key[:n])] >= version {
				return true
			}
		}
	}
	return false
}

// recentPrefixes has at least the last maxRecentPrefixes that were deleted. One matters only
// until its keys have been listed.
type recentPrefixes struct{ newer, older prefixVersions }

const maxRecentPrefixes = 8192

func (r *recentPrefixes) add(h peer.Hint) {
	if len(r.newer.upTo) >= maxRecentPrefixes {
		r.newer, r.older = prefixVersions{}, r.newer
	}
	r.newer.add(h)
}

func (r *recentPrefixes) outdates(key []byte, version uint64) bool {
	return r.newer.outdates(key, version) || r.older.outdates(key, version)
}

// ObserveClocks raises this node's clock above every version that v's members have seen.
// done runs on the control plane.
func (m *Machine) ObserveClocks(v *View, done func(error)) {
	m.post(func() {
		gather(v.peers, func(p *Peer, done func(error)) { m.exchange(p.link, done) }, done)
	})
}

// HintPrefix records that the keys under a prefix are deleted up to a version, for repair and
// for the members that are absent from the view with the given digest.
func (m *Machine) HintPrefix(digest uint64, hint peer.Hint, done func(error)) {
	m.post(func() {
		m.publishChanges()
		v := m.View()
		if v.digest != digest || !v.phase.live() {
			done(ErrRetry)
			return
		}
		m.store.Observe(hint.Version + 1)
		m.deletedPrefixes.add(hint)
		unsaved := len(v.absent) > 0 && m.hints.add(v.absent, hint.Hash, hint.Version)
		m.publish() // an origin's 404 is remembered only under one view
		m.afterWrites(func() {
			if unsaved {
				m.whenSaved(done)
			} else {
				done(nil)
			}
		})
	})
}

// CanHintPrefix reports whether every live member would keep the hint, if one is needed.
func (v *View) CanHintPrefix() bool { return v.upgraded || len(v.absent) == 0 }

// prefixDrops is the applying of hints for prefixes. All members have the same ones, and
// one walk of the store serves them all.
type prefixDrops struct {
	droppedUpTo map[uint64]uint64 // the version, by the hint's hash
	dropping    bool
	afterDrop   []func()
}

// dropPrefixes calls then once the keys that the hints for prefixes outdate are gone for good.
func (m *Machine) dropPrefixes(hints []peer.Hint, then func(error)) {
	var due prefixVersions
	for _, h := range hints {
		if h.ForPrefix() && m.droppedUpTo[h.Hash] < h.Version {
			due.add(h)
		}
	}
	if len(due.upTo) == 0 {
		then(nil)
		return
	}
	if m.dropping {
		m.afterDrop = append(m.afterDrop, func() { m.dropPrefixes(hints, then) })
		return
	}
	m.dropping = true
	outdated := func(held peer.OfferedKey) (Cause, bool) { return CauseOutdated, due.outdates(held.Key, held.Version) }
	m.discard(new(task), outdated, func(err error) {
		if err == nil {
			if m.droppedUpTo == nil || len(m.droppedUpTo) > m.cfg.HintLimit {
				m.droppedUpTo = map[uint64]uint64{}
			}
			maps.Copy(m.droppedUpTo, due.upTo)
		}
		waiting := m.afterDrop
		m.dropping, m.afterDrop = false, nil
		then(err)
		for _, resume := range waiting {
			resume()
		}
	})
}
