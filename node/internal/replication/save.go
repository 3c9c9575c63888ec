package replication

import (
	"bytes"
	"sync/atomic"

	"github.com/elcache/elcache/wire"
)

// saver writes the hints and the identity, one save at a time. All callers that ask while a
// save runs share the next one, so concurrent writes share a system call.
type saver struct {
	saving          bool
	saveDue         bool
	saveWaiters     []func(error)
	saveFailed      bool
	identityChanged bool
	savedIdentity   []byte
	firstMembers    []wire.Member // the first list that this node receives, saved before it is merged
	epoch           uint64        // of the store's state files
	savedEpoch      atomic.Uint64 // the epoch in which a save last succeeded
}

// whenSaved calls then once the hints and the identity, as they are now, have reached the
// operating system.
func (m *Machine) whenSaved(then func(error)) { m.saveWaiters = append(m.saveWaiters, then) }

// Save is whenSaved for any goroutine. done runs on the control plane.
func (m *Machine) Save(done func(error)) { m.post(func() { m.whenSaved(done) }) }

// save begins a save if one is wanted.
func (m *Machine) save() {
	wanted := m.saveDue || len(m.saveWaiters) > 0 || (m.identityChanged && !m.saveFailed)
	if m.saving || !wanted {
		return
	}
	if epoch := m.store.StateEpoch(); epoch != m.epoch { // the store has discarded the files
		m.epoch, m.savedIdentity, m.identityChanged = epoch, nil, true
		m.hints.requestRewrite()
	}
	var identity []byte
	if m.identityChanged && m.store.StateLimit() > 0 {
		if next := m.encodeIdentity(); !bytes.Equal(next, m.savedIdentity) {
			identity = next
		}
	}
	hints, whole := m.hints.takeUnsaved()
	waiters := m.saveWaiters
	m.saveDue, m.saveWaiters, m.identityChanged = false, nil, false
	if hints == nil && identity == nil && len(waiters) == 0 {
		return
	}
	m.saving = true
	// The hints are saved first. After a crash between the two, a new identity beside old
	// hints would claim that the members it lists have missed nothing.
	m.saveHints(hints, whole, func(err error) {
		if err != nil || identity == nil {
			m.saved(nil, waiters, err)
			return
		}
		m.store.SaveState(IdentityFile, identity, m.posting(func(err error) { m.saved(identity, waiters, err) }))
	})
}

func (m *Machine) saveHints(data []byte, whole bool, then func(error)) {
	done := m.posting(func(err error) {
		m.hints.saved(data, whole, err)
		then(err)
	})
	switch {
	case whole:
		m.store.SaveState(HintsFile, data, done)
	case data != nil:
		m.store.AppendState(HintsFile, data, done)
	default:
		done(nil)
	}
}

func (m *Machine) saved(identity []byte, waiters []func(error), err error) {
	if err != nil && !m.saveFailed {
		m.log.Error("cannot save the member list and the hints", "error", err)
	}
	m.saving, m.saveFailed = false, err != nil
	if err != nil {
		m.identityChanged = true
	} else {
		m.savedEpoch.Store(m.epoch)
		if identity != nil {
			m.savedIdentity = identity
		}
	}
	for _, then := range waiters {
		then(err)
	}
}
