package httpapi

import (
	"net/url"
	"strings"

	"github.com/elcache/elcache/node/internal/origin"
)

// keepEncodedSlashes returns the key of a request whose path decodes to key. For
// an HTTP origin, a%2Fb and a/b may be two objects, so they get two keys. A client that
// encodes the slashes of the pool's prefix too means no such difference.
func (x *exchange) keepEncodedSlashes(key []byte) []byte {
	raw, ok := strings.CutPrefix(x.r.URL.RawPath, "/cache/")
	if !ok { // it is empty unless the path is encoded in an unusual way
		return key
	}
	pool := x.Store.Pool(key)
	if !x.Coordinator.HasOrigin(pool) || x.Coordinator.HasBucket(pool) {
		return key
	}
	pieces := strings.Split(strings.ReplaceAll(raw, "%2f", "%2F"), "%2F")
	for i, piece := range pieces {
		pieces[i], _ = url.PathUnescape(piece) // net/http has decoded the whole
	}
	kept := []byte(strings.Join(pieces, origin.EncodedSlash))
	if !strings.HasPrefix(pieces[0], pool.Prefix()) || x.Store.Pool(kept) != pool {
		return key
	}
	return kept
}
