package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
)

// Code classes a failure by what the caller should do next. It is an error
// itself, so errors.Is(err, CodeNotFound) works on any Error.
type Code uint16

// The codes of an Error frame.
const (
	CodeNotFound Code = iota + 1
	CodeBadRequest
	CodeUnsupported
	CodeTooLarge
	CodePastEnd
	CodeUnauthorized
	CodeUnavailable
	CodeConflict
	CodeInternal
)

func (c Code) Error() string {
	names := [...]string{"not found", "bad request", "unsupported", "too large",
		"offset past the end", "unauthorized", "unavailable", "conflict", "internal error"}
	if c == 0 || int(c) > len(names) {
		return fmt.Sprintf("error code %d", uint16(c))
	}
	return names[c-1]
}

// CodeOf returns the Code that err wraps, or CodeInternal if it wraps none.
func CodeOf(err error) Code {
	if c, ok := errors.AsType[Code](err); ok {
		return c
	}
	return CodeInternal
}

// Reason refines a Code, above all by saying whether a write was applied. It is an error itself,
// so errors.Is(err, ReasonInDoubt) works on any Error.
type Reason uint8

// The reasons of an Error frame, where 0 is none. Those from 128 up pass between
// nodes only.
const (
	// ReasonStaleIncarnation: the node has restarted or stalled since the write
	// was addressed to it, and has not applied it.
	ReasonStaleIncarnation Reason = iota + 1
	// ReasonStaleWriteID: the cluster cannot tell whether it has seen the WriteID,
	// and has not applied this attempt.
	ReasonStaleWriteID
	// ReasonNotApplied: this attempt has had no effect, and never will.
	ReasonNotApplied
	// ReasonInDoubt: the write may have been applied, or may yet be.
	ReasonInDoubt
	// ReasonCondition: the write's condition does not hold.
	ReasonCondition
	// ReasonOldMember: the request needs something that a live member is too old for.
	ReasonOldMember
	// ReasonChunkLost: a chunk of the value was lost with its node. This attempt was not
	// applied, and can succeed once the chunks have been sent again.
	ReasonChunkLost
	// ReasonNeedsTLS: the node takes no connection without TLS.
	ReasonNeedsTLS
)

func (r Reason) Error() string { return fmt.Sprintf("error reason %d", uint8(r)) }

// Error is the payload of an Error frame.
//
//	u16 code | str message | u8 reason, unless it is 0
type Error struct {
	Code    Code
	Message string
	Reason  Reason
}

// Errorf returns an *Error with a formatted message.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string {
	if e.Message == "" {
		return e.Code.Error()
	}
	return e.Message
}

// Unwrap returns e.Code.
func (e *Error) Unwrap() error { return e.Code }

// Is reports whether target is e.Reason.
func (e *Error) Is(target error) bool { return e.Reason != 0 && target == error(e.Reason) }

// Append encodes e.
func (e *Error) Append(b []byte) []byte {
	b = appendStr(binary.BigEndian.AppendUint16(b, uint16(e.Code)), e.Message)
	if e.Reason != 0 {
		b = append(b, uint8(e.Reason))
	}
	return b
}

// Parse decodes e.
func (e *Error) Parse(payload []byte) error {
	c := cursor{rest: payload}
	*e = Error{Code: Code(c.u16()), Message: string(c.str())}
	if len(c.rest) > 0 {
		e.Reason = Reason(c.u8())
	}
	// Nodes of protocol 0 send no reasons, and encode this one as a prefix.
	if e.Reason == 0 && e.Code == CodeUnavailable && strings.HasPrefix(e.Message, "stale incarnation") {
		e.Reason = ReasonStaleIncarnation
	}
	return c.check("Error")
}

// ParseError returns the *Error that the payload of an Error frame holds. If the payload is
// malformed, it returns the error that says so. It never returns nil.
func ParseError(payload []byte) error {
	e := new(Error)
	if err := e.Parse(payload); err != nil {
		return err
	}
	return e
}
