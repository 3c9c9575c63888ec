package peer

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte"

	"github.com/elcache/elcache/wire"
)

// Keys asks for the first entries of a range that a node has.
//
//	u64 digest | u8 for a delete | u32 limit | u32 bytes | str prefix | str delimiter | str from | str to
type Keys struct {
	Digest uint64 // of the sender's view
	// ForDelete asks also for the keys that the node holds but would not serve, and for no heads.
	ForDelete bool
	// The answer ends at so many entries, or once their Cost has reached Bytes.
	Limit, Bytes uint32
	wire.KeyRange
}

// MaxKeysBytes bounds Keys.Bytes.
const MaxKeysBytes = 512 << 10

// Append encodes k.
func (k *Keys) Append(b []byte) []byte {
	b = append(AppendNumbers(b, k.Digest), Flag(k.ForDelete))
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, k.Limit), k.Bytes)
	for _, s := range [...]string{k.Prefix, k.Delimiter, k.From, k.To} {
		b = appendStr(b, []byte(s))
	}
	return b
}

// Parse decodes k.
func (k *Keys) Parse(payload []byte) error {
	s := cryptobyte.String(payload)
	var forDelete uint8
	ok := s.ReadUint64(&k.Digest) && s.ReadUint8(&forDelete) && s.ReadUint32(&k.Limit) && s.ReadUint32(&k.Bytes) &&
		readText(&s, &k.Prefix) && readText(&s, &k.Delimiter) && readText(&s, &k.From) && readText(&s, &k.To)
	if !ok || !s.Empty() || k.Limit == 0 || k.Bytes == 0 || k.Bytes > MaxKeysBytes {
		return malformed("Keys")
	}
	k.ForDelete = forDelete != 0
	return nil
}

func readText(s *cryptobyte.String, to *string) bool {
	var b []byte
	ok := readStr(s, &b)
	*to = string(b)
	return ok
}

// KeyEntry is a key, or a common prefix of keys, in a listing.
type KeyEntry struct {
	Key    string
	Common bool
	Head   wire.Descriptor // of a key, without IDs or tail
}

// Cost returns about how much memory e takes.
func (e *KeyEntry) Cost() int { return 224 + len(e.Key) + e.Head.HeadBytes() }

// KeyList answers Keys. An entry without a head has an empty one.
//
//	u8 partial | u16 unrepaired | str next | repeated: u8 common, str key, str head
type KeyList struct {
	// Partial says that the node is catching up, withholds keys, or has a disk that is down.
	Partial bool
	// Unrepaired counts the failed members whose share the node has not seen repaired.
	Unrepaired uint16
	Next       string // the list is complete below this key; "" is to the range's end
	Entries    []KeyEntry
}

// Append encodes l.
func (l *KeyList) Append(b []byte) []byte {
	b = appendStr(binary.BigEndian.AppendUint16(append(b, Flag(l.Partial)), l.Unrepaired), []byte(l.Next))
	var head []byte
	for i := range l.Entries {
		e := &l.Entries[i]
		head = head[:0]
		if e.Head.Version != 0 {
			head = e.Head.AppendHead(head)
		}
		b = appendStr(appendStr(append(b, Flag(e.Common)), []byte(e.Key)), head)
	}
	return b
}

// Parse decodes the answer to a Keys with the given limit.
func (l *KeyList) Parse(payload []byte, limit int) error {
	s := cryptobyte.String(payload)
	var partial uint8
	if !s.ReadUint8(&partial) || !s.ReadUint16(&l.Unrepaired) || !readText(&s, &l.Next) {
		return malformed("Keys reply")
	}
	l.Partial, l.Entries = partial != 0, nil
	for !s.Empty() {
		var common uint8
		var key, head []byte
		if !s.ReadUint8(&common) || !readKey(&s, &key) || !readStr(&s, &head) || len(l.Entries) == limit {
			return malformed("Keys reply")
		}
		e := KeyEntry{Key: string(key), Common: common != 0}
		if len(head) > 0 {
			if err := e.Head.ParseHead(head); err != nil {
				return err
			}
			e.Head.CloneHead()
		}
		l.Entries = append(l.Entries, e)
	}
	return nil
}
