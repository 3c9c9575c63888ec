package protocol

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/elcache/elcache/wire"
)

// elca speaks ElCache's own protocol. A value of more than one chunk is sent a
// chunk at a time, and then committed. It is new, so HasChunk is not asked.
type elca struct {
	hash             wire.Hash
	key, block, sums []byte
}

// elcaCall is what a Call needs only in ELCA.
type elcaCall struct {
	asked   wire.Type // 0 while no request is out
	framed  bool      // a frame of a Get's reply has come
	version uint64    // in that frame
	ids     wire.IDs  // of the chunks sent so far
}

func (e *elca) greet(rw io.ReadWriter, token string) error {
	first, err := hello(rw, nil)
	e.hash = first.Hash
	if err != nil || token == "" {
		return err
	}
	var h wire.Hello
	if _, err := rand.Read(h.Nonce[:]); err != nil {
		return err
	}
	var owed wire.Proof
	h.Proof, owed = h.Prove(token, first.Challenge)
	second, err := hello(rw, h.Append(nil))
	if err == nil && !second.Proof.Equal(owed) {
		return errors.New("the node does not know the token")
	}
	return err
}

func hello(rw io.ReadWriter, payload []byte) (answer wire.HelloReply, err error) {
	h := wire.Header{Type: wire.TypeHello, Length: uint32(len(payload))}
	frame := append(h.Append(nil), payload...)
	if _, err := rw.Write(frame); err != nil {
		return answer, err
	}
	if _, err := io.ReadFull(rw, frame[:wire.HeaderSize]); err != nil {
		return answer, fmt.Errorf("no answer to an ELCA Hello: %w", err)
	}
	if h.Parse(frame) != nil {
		return answer, unexpected(frame[:wire.HeaderSize])
	}
	payload = make([]byte, h.Length)
	if _, err := io.ReadFull(rw, payload); err != nil {
		return answer, err
	}
	if h.Type == wire.TypeError {
		return answer, wire.ParseError(payload)
	}
	err = answer.Parse(payload)
	return answer, err
}

func (e *elca) request(s *Session, c *Call) {
	e.key = s.plan.AppendKey(e.key[:0], c.Key)
	start := len(s.own)
	b := slices.Grow(s.own, wire.HeaderSize)[:start+wire.HeaderSize] // filled in last
	var offset, data uint64
	switch sent := uint64(c.ids.Len()) * wire.ChunkSize; {
	case !c.Put:
		get := wire.Get{Key: e.key}
		if c.Ranged() {
			get.Range = wire.Range{Offset: c.Offset, Length: c.Length}
		}
		c.asked, b = wire.TypeGet, get.Append(b)
	case c.Size <= wire.ChunkSize:
		c.asked, b, data = wire.TypePut, (&wire.Put{Key: e.key}).Append(b), c.Size
	case sent < c.Size:
		offset, data = sent, min(c.Size-sent, wire.ChunkSize)
		put := wire.PutChunk{ID: e.chunkID(s, c, offset, data), Pool: e.key}
		c.asked, b, c.ids = wire.TypePutChunk, put.Append(b), c.ids.Add(put.ID)
	default:
		c.asked, b = wire.TypeCommit, wire.Manifest{Size: c.Size, IDs: c.ids}.Append((&wire.Put{Key: e.key}).Append(b))
	}
	wire.Header{Type: c.asked, ID: c.id, Length: uint32(len(b)-start-wire.HeaderSize) + uint32(data)}.Append(b[:start])
	s.own = b
	s.value(s.plan.Pattern, c.Value, offset, data)
}

// chunkID hashes a chunk a block at a time, so it is never laid out whole.
func (e *elca) chunkID(s *Session, c *Call, offset, n uint64) wire.ChunkID {
	e.sums = e.sums[:0]
	for end := offset + n; offset < end; offset += wire.BlockSize {
		e.block = s.plan.Pattern.Append(e.block[:0], c.Value, offset, min(end-offset, wire.BlockSize))
		sum := e.hash.Sum(e.block)
		e.sums = append(e.sums, sum[:]...)
	}
	return e.hash.Sum(e.sums)
}

func (*elca) head(s *Session, in []byte) (int, error) {
	if len(in) < wire.HeaderSize {
		return 0, nil
	}
	var h wire.Header
	if h.Parse(in) != nil {
		return 0, unexpected(in)
	}
	parsed := int(h.Length)
	if h.Type == wire.TypeGet.Reply() {
		parsed = min(parsed, wire.GetReplySize)
	}
	if len(in) < wire.HeaderSize+parsed {
		return 0, nil
	}
	payload := in[wire.HeaderSize:][:parsed]
	c, err := addressee(s, h, payload)
	if err != nil {
		return 0, err
	}
	s.reply = reply{call: c, body: uint64(int(h.Length) - parsed)}
	switch h.Type {
	case wire.TypeGet.Reply():
		s.reply.more, err = getFrame(c, payload)
	case wire.TypePutChunk.Reply():
		s.reply.resume, c.asked = true, 0
	case wire.TypeError:
		if !c.Put && !c.framed && len(payload) >= 2 && wire.Code(binary.BigEndian.Uint16(payload)) == wire.CodeNotFound {
			c.Outcome = Miss
		} else {
			c.fail(Failed, wire.ParseError(payload))
		}
	}
	return wire.HeaderSize + parsed, err
}

// addressee returns the call that a frame answers.
func addressee(s *Session, h wire.Header, payload []byte) (*Call, error) {
	if slot := int(h.ID % MaxDepth); slot < len(s.calls) {
		c := &s.calls[slot]
		if c.active && c.id == h.ID && c.asked != 0 && (h.Type == c.asked.Reply() || h.Type == wire.TypeError) {
			return c, nil
		}
	}
	if h.Type == wire.TypeError {
		return nil, wire.ParseError(payload)
	}
	return nil, fmt.Errorf("a frame of type %#04x with ID %d answers no request in flight", uint16(h.Type), h.ID)
}

func getFrame(c *Call, payload []byte) (more bool, err error) {
	var r wire.GetReply
	if err := r.Parse(payload); err != nil {
		return false, err
	}
	if r.Size != c.Size {
		c.fail(Wrong, fmt.Errorf("the value's size is given as %d, not %d", r.Size, c.Size))
	} else if c.framed && r.Version != c.version {
		c.fail(Wrong, fmt.Errorf("one reply has frames of versions %d and %d", c.version, r.Version))
	}
	c.framed, c.version = true, r.Version
	return r.More, nil
}
