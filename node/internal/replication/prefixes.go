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

// HintPrefix records, for the members that are absent from the view with the given digest,
// that the keys under a prefix are deleted up to a version.
func (m *Machine) HintPrefix(digest uint64, hint peer.Hint, done func(error)) {
	m.post(func() {
		m.publishChanges()
		v := m.View()
		if v.digest != digest || !v.phase.live() {
			done(ErrRetry)
			return
		}
		m.store.Observe(hint.Version + 1)
		if len(v.absent) > 0 && m.hints.add(v.absent, hint.Hash, hint.Version) {
			m.whenSaved(done)
		} else {
			done(nil)
		}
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
	due := map[uint64]uint64{}
	var lengths []uint8
	for _, h := range hints {
		if length, ok := h.PrefixLength(); ok && m.droppedUpTo[h.Hash] < h.Version {
			due[h.Hash] = h.Version
			if !slices.Contains(lengths, length) {
				lengths = append(lengths, length)
			}
		}
	}
	if len(due) == 0 {
		then(nil)
		return
	}
	if m.dropping {
		m.afterDrop = append(m.afterDrop, func() { m.dropPrefixes(hints, then) })
		return
	}
	m.dropping = true
	outdated := func(held peer.OfferedKey) (Cause, bool) {
		for _, length := range lengths {
			for n := int(length); n <= len(held.Key); n += 256 {
				if due[peer.PrefixHash(held.Key[:n])] >= held.Version {
					return CauseOutdated, true
				}
			}
		}
		return 0, false
	}
	m.discard(new(task), outdated, func(err error) {
		if err == nil {
			if m.droppedUpTo == nil || len(m.droppedUpTo) > m.cfg.HintLimit {
				m.droppedUpTo = map[uint64]uint64{}
			}
			maps.Copy(m.droppedUpTo, due)
		}
		waiting := m.afterDrop
		m.dropping, m.afterDrop = false, nil
		then(err)
		for _, resume := range waiting {
			resume()
		}
	})
}
