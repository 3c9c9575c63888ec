package gossip

import (
	"slices"

	"github.com/elcache/elcache/wire"
)

// EventKind says what happened to a member.
type EventKind uint8

// The kinds of event.
const (
	// EventChanged: another member was added, or has a new state, incarnation,
	// address or traits.
	EventChanged EventKind = iota + 1
	// EventForgotten: a failed or left member was dropped from the list.
	EventForgotten
	// EventRejoined: this node heard that it was declared failed or left, or
	// heard of an earlier run of itself that outranks it. It is now joining, at
	// a higher incarnation.
	EventRejoined
)

// Event is one change to the member list.
type Event struct {
	Kind   EventKind
	Member wire.Member // as it was right after the change
}

// maxEvents is twice what one call can cause.
const maxEvents = 4 * wire.MaxMembers

// Events returns what has happened since it was last called, oldest first. Call
// it after each Tick, Receive and MarkFailed: once 16,384 events have piled up,
// the older half is dropped.
func (m *Machine) Events() []Event {
	events := m.events
	m.events = nil
	return events
}

func (m *Machine) emit(kind EventKind, member wire.Member) {
	if len(m.events) == maxEvents {
		m.events = slices.Delete(m.events, 0, maxEvents/2)
	}
	m.events = append(m.events, Event{kind, member})
}
