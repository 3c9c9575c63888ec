package replication

import "slices"

// Term is an unbroken time during which this node is a point's leader, and so sees every
// write to it. A caller that keeps using what it read under a term checks with
// View.Continues that no other node can have changed the key.
type Term struct{ point, incarnation, began uint64 }

// BeginTerm returns a term that begins now. The caller must be deciding a write to point's
// key (Values.Decide), which shows that this node leads it.
func (m *Machine) BeginTerm(point uint64) Term {
	return Term{point, m.view.Load().self.Incarnation, m.store.Clock()}
}

// Continues reports whether t has lasted until v. Views forget their past after a while,
// so the caller must ask whenever the view is replaced.
func (v *View) Continues(t Term) bool {
	another := func(p pastPlacement) bool { return p.ended >= t.began && p.leader(t.point) != v.self.ID }
	return v.phase.serving() && v.self.Incarnation == t.incarnation && v.Leader(t.point) == nil && !slices.ContainsFunc(v.past, another)
}
