package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/elcache/elcache/wire"
)

// Parsers of protocol 0 stop after the fields that they know, so those must come
// first and unchanged. The protocol page pins their bytes.
func TestReasonsAndTraitsFollowTheOlderFields(t *testing.T) {
	refusal := wire.Error{Code: wire.CodeUnavailable, Message: "m"}
	old := refusal.Append(nil)
	refusal.Reason = wire.ReasonNotApplied
	if got := refusal.Append(nil); !bytes.Equal(got, append(old, 3)) {
		t.Errorf("with a reason, % x becomes % x", old, got)
	}

	view := clusters()[2]
	withTraits := view.Append(nil)
	view.Members[1].Traits = wire.Traits{}
	old = view.Append(nil)
	if len(withTraits) == len(old) || !bytes.HasPrefix(withTraits, old) {
		t.Errorf("with traits, % x becomes % x", old, withTraits)
	}
}

func TestReasonsKeepTheirNumbers(t *testing.T) {
	for i, reason := range []wire.Reason{
		wire.ReasonStaleIncarnation, wire.ReasonStaleWriteID, wire.ReasonNotApplied, wire.ReasonInDoubt, wire.ReasonCondition,
	} {
		if int(reason) != i+1 {
			t.Errorf("reason %d has become %d", i+1, reason)
		}
	}
}

func TestOnlyAnOldNodesPrefixImpliesAReason(t *testing.T) {
	for sent, want := range map[wire.Error]wire.Reason{
		{Code: wire.CodeUnavailable, Message: "stale incarnation: again"}:                      wire.ReasonStaleIncarnation,
		{Code: wire.CodeUnavailable, Message: "stale incarnation", Reason: wire.ReasonInDoubt}: wire.ReasonInDoubt,
		{Code: wire.CodeUnavailable, Message: "a peer said: stale incarnation"}:                0,
		{Code: wire.CodeNotFound, Message: "stale incarnation"}:                                0,
	} {
		var got wire.Error
		if err := got.Parse(sent.Append(nil)); err != nil || got.Reason != want {
			t.Errorf("%q has the reason %d, %v, want %d", sent.Message, got.Reason, err, want)
		}
	}
}

func TestAnErrorIsItsCodeAndItsReason(t *testing.T) {
	err := fmt.Errorf("wrapped: %w", &wire.Error{Code: wire.CodeUnavailable, Reason: wire.ReasonInDoubt})
	if !errors.Is(err, wire.CodeUnavailable) || !errors.Is(err, wire.ReasonInDoubt) {
		t.Error("it is not its own code and reason")
	}
	if errors.Is(err, wire.ReasonNotApplied) || errors.Is(err, wire.Code(wire.ReasonInDoubt)) || errors.Is(&wire.Error{}, wire.Reason(0)) {
		t.Error("it passes for another code or reason")
	}
}
