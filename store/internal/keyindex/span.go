package keyindex

import "encoding/binary"

type state uint8

const (
	unknown state = iota // a gap, without keys
	filling              // a scan is under way
	known                // has every key of the store from its start to the next span's
)

// span is a part of the key space. Its keys are sorted, and each leaves out what it shares
// with the one before:
//
//	repeated: uvarint shared | uvarint length | the rest of the key
type span struct {
	start string
	keys  []byte
	state state
}

const (
	// spanBytes is the size, beyond its first key, at which a span is split.
	spanBytes = 1 << 10
	// spanCost is for the structure, and its places in the list and in a ranking.
	spanCost = 96
)

func (s *span) size() int { return spanCost + len(s.start) + cap(s.keys) }

// entry decodes the key at an offset, and returns where the next one is.
func (s *span) entry(at int) (shared int, rest []byte, next int) {
	first, n := binary.Uvarint(s.keys[at:])
	length, m := binary.Uvarint(s.keys[at+n:])
	next = at + n + m + int(length)
	return int(first), s.keys[at+n+m : next], next
}

func appendEntry(b []byte, shared int, rest []byte) []byte {
	return append(appendHeader(b, shared, len(rest)), rest...)
}

func appendHeader(b []byte, shared, length int) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, uint64(shared)), uint64(length))
}

func sharedLength(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// seek returns the offset of the first entry that is not below key, and how much key shares
// with the entry before that.
func (s *span) seek(key []byte) (at, matched int, found bool) {
	for at < len(s.keys) {
		shared, rest, next := s.entry(at)
		if shared < matched {
			break
		}
		if shared == matched {
			wanted := key[matched:]
			n := sharedLength(rest, wanted)
			if n == len(wanted) || (n < len(rest) && rest[n] > wanted[n]) {
				return at, matched, n == len(rest)
			}
			matched += n
		}
		at = next
	}
	return at, matched, false
}

// first returns the lowest key that is not below from.
func (s *span) first(from []byte) (key string, ok bool) {
	at, _, _ := s.seek(from)
	if at == len(s.keys) {
		return "", false
	}
	shared, rest, _ := s.entry(at)
	return string(from[:shared]) + string(rest), true
}

func (s *span) insert(key []byte) {
	at, matched, found := s.seek(key)
	if found {
		return
	}
	var buf [128]byte
	added, end := appendEntry(buf[:0], matched, key[matched:]), at
	if at < len(s.keys) { // the next entry may share more with key than with the one before
		shared, rest, next := s.entry(at)
		n := sharedLength(rest, key[shared:])
		added, end = appendHeader(added, shared+n, len(rest)-n), next-len(rest)+n
	}
	s.replace(at, end, added)
}

func (s *span) remove(key []byte) {
	at, matched, found := s.seek(key)
	if !found {
		return
	}
	_, _, end := s.entry(at)
	var added []byte
	if end < len(s.keys) {
		if shared, rest, next := s.entry(end); shared > matched {
			added = append(appendHeader(nil, matched, shared-matched+len(rest)), key[matched:shared]...)
			end = next - len(rest)
		}
	}
	s.replace(at, end, added)
}

// replace grows the buffer in small steps, since all of it counts against the budget.
func (s *span) replace(from, to int, with []byte) {
	old := s.keys
	length := len(old) - (to - from) + len(with)
	if length > cap(old) {
		s.keys = append(newBuffer(length), old[:from]...)
	}
	s.keys = s.keys[:length]
	copy(s.keys[from+len(with):], old[to:])
	copy(s.keys[from:], with)
}

func newBuffer(length int) []byte { return make([]byte, 0, (length+127)&^127) }

// split moves the upper half of a span that is too long to a new one. Else it returns nil.
func (s *span) split() *span {
	_, first, at := s.entry(0)
	if len(s.keys)-at <= spanBytes {
		return nil
	}
	key := append([]byte(nil), first...)
	for middle := (at + len(s.keys)) / 2; ; {
		shared, rest, next := s.entry(at)
		key = append(key[:shared], rest...)
		if next <= middle {
			at = next
			continue
		}
		// The first byte that differs is enough to tell the halves apart.
		upper := &span{start: string(key[:shared+1]), state: s.state}
		upper.keys = append(appendEntry(newBuffer(3+len(key)+len(s.keys)-next), 0, key), s.keys[next:]...)
		s.keys = append(newBuffer(at), s.keys[:at]...)
		return upper
	}
}
