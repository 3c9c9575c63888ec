package replication

import "slices"

// Term is a time during which this node has been a point's leader, and so has seen all writes to it.
type Term struct{ point, incarnation, began uint64 }

// BeginTerm returns a term that begins now, for a caller whose write holds point's key.
func (m *Machine) BeginTerm(point uint64) Term {
	return Term{point, m.view.Load().self.Incarnation, m.store.Clock()}
}

// Continues reports whether t has lasted until v. Views forget their past after a while,
// so the caller must ask whenever the view is replaced.
func (v *View) Continues(t Term) bool {
	another := func(p pastPlacement) bool { return p.ended >= t.began && p.leader(t.point) != v.self.ID }
	return v.phase.serving() && v.self.Incarnation == t.incarnation && v.Leader(t.point) == nil && !slices.ContainsFunc(v.past, another)
}
