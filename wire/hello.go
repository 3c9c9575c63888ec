package wire

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
)

// Access is what a connection may do. Each level includes those below it.
type Access uint8

// The levels of access.
const (
	AccessNone Access = iota
	AccessRead
	AccessWrite
	AccessPeer
)

// Nonce makes a proof good for one connection only.
type Nonce [16]byte

// Proof shows that its sender knows a secret, without revealing the secret.
type Proof [sha256.Size]byte

// Equal compares in constant time.
func (p Proof) Equal(q Proof) bool { return hmac.Equal(p[:], q[:]) }

// Hello is the payload of a Hello that proves a secret. It answers the
// challenge in the reply to an empty Hello.
//
//	u8 peer | 16-byte nonce | 32-byte proof
type Hello struct {
	Peer  bool // the secret is the cluster's, not a token
	Nonce Nonce
	Proof Proof
}

// Prove returns the proofs that the client and the node owe each other for h:
// HMAC-SHA256, keyed with the secret, of a label, h's first two fields and the
// challenge.
func (h *Hello) Prove(secret string, challenge Nonce) (client, node Proof) {
	sign := func(label string) Proof {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write(append(append(append([]byte(label), bit(h.Peer, 1)), h.Nonce[:]...), challenge[:]...))
		return Proof(mac.Sum(nil))
	}
	return sign("ELCA client"), sign("ELCA node")
}

// Append encodes h.
func (h *Hello) Append(b []byte) []byte {
	return append(append(append(b, bit(h.Peer, 1)), h.Nonce[:]...), h.Proof[:]...)
}

// Parse decodes h.
func (h *Hello) Parse(payload []byte) error {
	c := cursor{rest: payload}
	h.Peer = c.u8() != 0
	copy(h.Nonce[:], c.bytes(len(h.Nonce)))
	copy(h.Proof[:], c.bytes(len(h.Proof)))
	return c.end("Hello")
}

// HelloReply answers a Hello.
//
//	u64 node ID | u8 chunk hash | u8 access | 16-byte challenge | 32-byte proof
type HelloReply struct {
	Node      NodeID
	Hash      Hash
	Access    Access // what the connection may do from now on
	Challenge Nonce
	Proof     Proof // zeros after an empty Hello
}

// Append encodes r.
func (r *HelloReply) Append(b []byte) []byte {
	b = append(binary.BigEndian.AppendUint64(b, uint64(r.Node)), uint8(r.Hash), uint8(r.Access))
	return append(append(b, r.Challenge[:]...), r.Proof[:]...)
}

// Parse decodes r.
func (r *HelloReply) Parse(payload []byte) (err error) {
	c := cursor{rest: payload}
	r.Node = NodeID(c.u64())
	r.Hash, err = parseHash(c.u8())
	if err != nil {
		return err
	}
	r.Access = Access(c.u8())
	copy(r.Challenge[:], c.bytes(len(r.Challenge)))
	copy(r.Proof[:], c.bytes(len(r.Proof)))
	return c.check("Hello reply")
}
