package origin

import (
	"net/url"
	"sync"

	"github.com/elcache/elcache/wire"
)

const (
	maxTargets      = 256
	maxTargetLength = 8 << 10
)

// target is where a request goes.
type target struct {
	url     *url.URL
	trusted bool // it may be sent the origin's headers
}

// redirects remembers where the origin has sent requests for a version of an
// object. Model hubs and registries limit those look-ups, so an object must not
// cost one for each chunk. Only ranges use it: their replies are checked against
// the version, whereas a Stat has to see the newest.
type redirects struct {
	mu      sync.Mutex
	targets map[versionID]target
}

// versionID is a hash of an object's path and validator.
type versionID [wire.IDSize]byte

func versionOf(u *url.URL, validator []byte) versionID {
	return wire.HashBLAKE3.Sum(append([]byte(u.EscapedPath()+"\n"), validator...))
}

func (r *redirects) find(id versionID) (t target, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	t, ok = r.targets[id]
	return t, ok
}

// remember keeps where a reply came from, if a redirect led there.
func (r *redirects) remember(id versionID, from *reply) {
	if !from.redirected || len(from.target.url.String()) > maxTargetLength {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.targets == nil {
		r.targets = map[versionID]target{}
	}
	delete(r.targets, id)
	for other := range r.targets { // any may go: that costs one look-up
		if len(r.targets) < maxTargets {
			break
		}
		delete(r.targets, other)
	}
	r.targets[id] = from.target
}

// forget drops a target that has failed, unless a newer one has replaced it.
func (r *redirects) forget(id versionID, failed target) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.targets[id] == failed {
		delete(r.targets, id)
	}
}
