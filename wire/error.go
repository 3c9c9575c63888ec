package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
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

// Error is the payload of an Error frame.
//
//	u16 code | str message
type Error struct {
	Code    Code
	Message string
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

// Append encodes e.
func (e *Error) Append(b []byte) []byte {
	return appendStr(binary.BigEndian.AppendUint16(b, uint16(e.Code)), e.Message)
}

// Parse decodes e.
func (e *Error) Parse(payload []byte) error {
	c := cursor{rest: payload}
	e.Code = Code(c.u16())
	e.Message = string(c.str())
	return c.check("Error")
}
