// Package peer defines how nodes talk to each other: the frames that only nodes use, and the
// connections that carry chunks. Read frames.go first, which lists every frame, and then link.go.
//
// The layout of each payload is drawn above its type. Integers are big-endian, and "str" is a u16
// length followed by that many bytes. Append adds a payload to the caller's buffer. Parse checks
// every length against the payload, and the byte slices that it sets point into the payload unless
// it says otherwise, so they are valid only as long as that is.
//
// Protocol 0 is that of the first release. Its frames must never change. A field or a frame that
// "needs protocol 1" must not be sent to a member whose traits say 0; protocol0.go has the
// conversions.
package peer
