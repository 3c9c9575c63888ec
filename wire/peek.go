package wire

import "encoding/binary"

// A server looks ahead over pipelined frames to prefetch their keys, before it decodes each
// one. These two functions serve that: they check nothing that they do not need, and never
// allocate, even for bad input.

// PeekFrame returns the type and the payload of the frame that b starts with, or false if
// b does not hold all of it. It does not validate the header. Whenever Header.Parse
// accepts b, the two agree.
func PeekFrame(b []byte) (t Type, payload []byte, ok bool) {
	if len(b) < HeaderSize {
		return 0, nil, false
	}
	length := binary.BigEndian.Uint32(b[lengthOffset:])
	if uint64(length) > uint64(len(b)-HeaderSize) {
		return 0, nil, false
	}
	return Type(binary.BigEndian.Uint16(b[typeOffset:])), b[HeaderSize:][:length], true
}

// PeekKey returns the key in the payload of a Get or a Put, without decoding the rest. It
// returns nil for any other type. Whenever the payload decodes, the result is its key.
func PeekKey(t Type, payload []byte) []byte {
	var start int // of the key's bytes, which follow their length
	switch t {
	case TypeGet:
		start = 1 + 8 + 8 + 2 // flags, offset, length
	case TypePut:
		start = 1 + 4 + 2 // flags, TTL
	default:
		return nil
	}
	if start > len(payload) {
		return nil
	}
	return payload[start:min(start+int(binary.BigEndian.Uint16(payload[start-2:])), len(payload))]
}
