package peer

import (
	"slices"

	"github.com/elcache/elcache/wire"
)

// This file is all that is needed to work with members of protocol 0. They take
// the same frames, without the fields that say that they need protocol 1.

// Protocol 0 has no reasons, and knows these three errors by their messages, which
// must therefore stay as they are.
var (
	// ErrCondition says that a write's condition does not hold.
	ErrCondition = &wire.Error{Code: wire.CodeConflict, Reason: wire.ReasonCondition, Message: "the write's condition does not hold"}
	// ErrDeposed ends a write that some owners may have applied.
	ErrDeposed = &wire.Error{Code: wire.CodeUnavailable, Reason: ReasonDeposed, Message: "the key's leader changed during the write, which may or may not have been made"}
	// ErrNoRanges says that an object must be read from its origin in one piece.
	ErrNoRanges = &wire.Error{Code: wire.CodeConflict, Reason: ReasonNoRanges, Message: "the origin serves no ranges of the object"}
)

// AddReason gives an error from a member the reason that protocol 0 leaves out.
func AddReason(e *wire.Error) {
	for _, known := range [...]*wire.Error{ErrCondition, ErrDeposed, ErrNoRanges} {
		if e.Reason == 0 && e.Code == known.Code && e.Message == known.Message {
			e.Reason = known.Reason
		}
	}
}

// ErrNoMetadata refuses a write whose metadata only some of the members would keep.
var ErrNoMetadata = &wire.Error{Code: wire.CodeUnsupported, Reason: wire.ReasonOldMember, Message: "values cannot have metadata until every member of the cluster is upgraded"}

// WithoutMetadata returns d, which may be nil, as protocol 0 can read it. Every descriptor that
// goes to such a member must pass through here: in a Write, a Replicate, a Found or a Copied. It
// does not change d, which other members may get in full.
func WithoutMetadata(d *wire.Descriptor) *wire.Descriptor {
	if d == nil || len(d.Metadata) == 0 {
		return d
	}
	bare := *d
	bare.Metadata = nil
	return &bare
}

// For returns w as a member with the given traits can read it.
func (w Write) For(t wire.Traits) Write {
	if t.Protocol == 0 {
		w.Read, w.Waited, w.Metadata, w.Descriptor = nil, 0, nil, WithoutMetadata(w.Descriptor)
	}
	return w
}

// For returns r as a member with the given traits can read it.
func (r Replicate) For(t wire.Traits) Replicate {
	if t.Protocol == 0 {
		r.ID, r.Descriptor = wire.WriteID{}, WithoutMetadata(r.Descriptor)
	}
	return r
}

// For returns l as a member with the given traits can read it.
func (l Lookup) For(t wire.Traits) Lookup {
	if t.Protocol == 0 {
		l.Digest = 0
	}
	return l
}

// For returns h as a member with the given traits can read it.
func (h Hints) For(t wire.Traits) Hints {
	if t.Protocol == 0 {
		h.Doubtful, h.LostEarlier = false, false
		h.Lost = h.Lost || slices.ContainsFunc(h.List, Hint.ForPrefix) // it would take that for a key's
	}
	return h
}
