package signature

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"strings"
	"sync"
)

// maxKeys bounds Keys, since clients choose the region in a scope.
const maxKeys = 256

// Keys caches signing keys. Deriving one costs four HMACs, and it serves a secret and a
// region for a day. The zero value is empty, and safe for concurrent use.
type Keys struct {
	mu   sync.RWMutex
	keys map[keyName]*signingKey
}

type keyName struct{ secret, scope string }

type signingKey struct {
	bytes   []byte
	signers sync.Pool
}

// signer is an HMAC that has its key already, with room for its input and output.
type signer struct {
	mac  hash.Hash
	room []byte
}

func (k *Keys) get(secret, scope string) *signingKey {
	k.mu.RLock()
	key := k.keys[keyName{secret, scope}]
	k.mu.RUnlock()
	if key != nil {
		return key
	}
	key = &signingKey{bytes: []byte("AWS4" + secret)}
	for part := range strings.SplitSeq(scope, "/") {
		mac := hmac.New(sha256.New, key.bytes)
		mac.Write([]byte(part))
		key.bytes = mac.Sum(nil)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.keys == nil || len(k.keys) >= maxKeys {
		k.keys = map[keyName]*signingKey{}
	}
	k.keys[keyName{secret, strings.Clone(scope)}] = key // or it would keep the whole header
	return key
}

// sign returns the signature of a canonical request with the given digest.
func (k *signingKey) sign(time, scope string, digest [sha256.Size]byte) [sha256.Size]byte {
	s, reused := k.signers.Get().(*signer)
	if !reused {
		s = &signer{mac: hmac.New(sha256.New, k.bytes)}
	}
	defer k.signers.Put(s)
	b := s.room[:0]
	for _, line := range [...]string{algorithm, time, scope} {
		b = append(append(b, line...), '\n')
	}
	s.room = hex.AppendEncode(b, digest[:])
	s.mac.Reset()
	s.mac.Write(s.room)
	return [sha256.Size]byte(s.mac.Sum(s.room[:0]))
}
