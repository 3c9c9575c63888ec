package origin

import (
	"bytes"
	"errors"
	"net/http"
)

// Several servers (mirrors) may stand behind one address, and each may give the same file a
// different ETag or date. Nothing then proves that their bytes are the same, so ranges from
// different servers must not be joined. Such an object is read from one reply or, if it is too
// large for that, only from the servers that give one and the same validator.

// mirrorTries is how many replies are looked at to find a particular server. If there are two, and
// each request goes to a random one, the search fails once in 4,096 times.
const mirrorTries = 12

// errOtherValidator is ErrChanged, unless the origin's servers disagree.
var errOtherValidator = errors.New("the reply is of another version")

// sampleServers sends HEADs, each on a new connection, until enough returns true for an answer, and
// reports whether it did. It gives up at an answer with another size than known's or without a
// validator, since that is a change whichever server gave it.
func (c *call) sampleServers(known Object, enough func(Object) bool) bool {
	if c.IsS3() { // its servers agree, so several validators mean several writes
		return false
	}
	for range mirrorTries {
		c.resetDeadline()
		obj, _, err := c.head(known, closeConnection())
		if err != nil {
			c.log.Debug("could not compare an origin's servers", "origin", c.String(), "error", err)
			return false
		}
		if obj.Size != known.Size || obj.Validator == nil {
			return false
		}
		if enough(obj) {
			return true
		}
	}
	return false
}

// serversDisagree is called after a reply with another validator than known's. It returns true if
// the origin's servers give different validators, and false if they all give the new one, which
// means that the object has changed.
func (c *call) serversDisagree(known Object) bool {
	var first []byte
	return c.sampleServers(known, func(obj Object) bool {
		if first == nil {
			first = obj.Validator
		}
		return obj.Confirms(known.Validator) || !bytes.Equal(obj.Validator, first)
	})
}

// findServer asks for the range until a server with its version answers. It tries
// longer than sampleServers, since a read needs this to succeed for every chunk.
func (b *Body) findServer() error {
	for range 3 * mirrorTries {
		b.call.resetDeadline()
		if err := b.connectTo(target{b.call.url, true}, closeConnection()); !errors.Is(err, errOtherValidator) {
			return err
		}
	}
	return ErrChanged
}

// closeConnection returns the header that ends a connection after its reply, so that the next
// request may reach another server.
func closeConnection() http.Header { return http.Header{"Connection": {"close"}} }

// mayBeMirrorOf reports whether only its validator tells obj from known.
func (obj Object) mayBeMirrorOf(known Object) bool {
	return obj.Size == known.Size && obj.Validator != nil && known.Validator != nil && !obj.Confirms(known.Validator)
}
