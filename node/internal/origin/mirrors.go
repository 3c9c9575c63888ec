package origin

import (
	"bytes"
	"errors"
	"net/http"
)

// The servers behind one address may each make their own validator for the same
// file. Nothing then says that their bytes are the same, so such an object is
// taken from one reply, or else only from servers with one validator.

// mirrorTries is how many replies are looked at to find another server. Of two
// that are picked at random, one is missed once in 4,096 times.
const mirrorTries = 12

// errOtherValidator is ErrChanged, unless the origin's servers disagree.
var errOtherValidator = errors.New("the reply is of another version")

// survey asks about the object on new connections until enough says so, and
// reports whether it did. It stops at an answer with another size than known's or
// without a validator, since that is a change whichever server gave it.
func (c *call) survey(known Object, enough func(Object) bool) bool {
	if c.IsS3() { // its servers agree, so several validators mean several writes
		return false
	}
	for range mirrorTries {
		c.renew()
		obj, _, err := c.head(known, closing())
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

// serversDisagree follows a reply that was not of the known version. It reports
// whether the origin gives several validators, or else keeps to a new one.
func (c *call) serversDisagree(known Object) bool {
	var first []byte
	return c.survey(known, func(obj Object) bool {
		if first == nil {
			first = obj.Validator
		}
		return obj.Confirms(known.Validator) || !bytes.Equal(obj.Validator, first)
	})
}

// findServer asks for the range until a server with its version answers. It tries
// longer than a survey, since a read needs this to succeed for every chunk.
func (b *Body) findServer() error {
	for range 3 * mirrorTries {
		b.call.renew()
		if err := b.connectTo(target{b.call.url, true}, closing()); !errors.Is(err, errOtherValidator) {
			return err
		}
	}
	return ErrChanged
}

// closing is the header that keeps the next request from going to the same server
// on the same connection.
func closing() http.Header { return http.Header{"Connection": {"close"}} }

// mayBeMirrorOf reports whether only its validator tells obj from known.
func (obj Object) mayBeMirrorOf(known Object) bool {
	return obj.Size == known.Size && obj.Validator != nil && known.Validator != nil && !obj.Confirms(known.Validator)
}
