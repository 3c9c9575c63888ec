package replication

import (
	"maps"
	"slices"

	"github.com/elcache/elcache/node/internal/peer"
)

// This file has the machine's part in deleting a prefix. The coordinator lists the keys
// under the prefix on all live members and deletes them one by one. Two kinds of key escape
// that listing:
//
//   - An absent member may have keys that no live member has. So every live member keeps
//     one hint for the whole prefix. Fences and latestVersions know keys only by their
//     hashes and cannot withhold a prefix, so the returning member drops those keys before
//     it counts the hints as read.
//   - A key that a handoff is copying may be in neither node's store, if the source has
//     just evicted it. So a live member refuses copies of the keys that a deleted prefix
//     covers.

// prefixVersions has the version up to which the keys under each of some prefixes are deleted.
type prefixVersions struct {
	upTo    map[uint64]uint64 // by the hint's hash
	lengths []uint8           // of the prefixes, modulo 256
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

// recentPrefixes has at least the last maxRecentPrefixes prefixes that were deleted. Older
// ones can go, because a prefix matters here only until its keys have been listed.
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
		m.publish() // a new view makes the coordinator forget its origins' 404s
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

// prefixDrops is the state of applying hints for prefixes. Every member sends the same
// ones, so it remembers which are done, and one walk of the store serves them all.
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
	outdated := func(stored peer.OfferedKey) (Cause, bool) {
		return CauseOutdated, due.outdates(stored.Key, stored.Version)
	}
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
