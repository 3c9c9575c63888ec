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

// redirects remembers where the origin has redirected the requests for each version of an object.
// Model hubs and registries limit the rate of those look-ups, so an object must not cost one for
// each chunk. Only reads of ranges use it, because their replies are checked against the version. A
// Stat must see the newest version, so it always asks the origin.
type redirects struct {
	mu      sync.Mutex
	targets map[versionID]target
	lookups map[versionID]chan struct{} // under way
	direct  bool                        // the origin answered the last request itself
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

// answered records whether a request to the origin's own address was redirected.
func (r *redirects) answered(redirected bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.direct = !redirected
}

// beginLookup keeps concurrent requests for one version from all asking the origin for its address.
// The first caller gets a nil channel, and calls end once it has the answer. The others get a
// channel that is closed then. Nobody waits if the address is known, or if the origin does not
// redirect.
func (r *redirects) beginLookup(id versionID) (end func(), other <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, known := r.targets[id]; known || r.direct {
		return func() {}, nil
	}
	if other := r.lookups[id]; other != nil {
		return func() {}, other
	}
	if r.lookups == nil {
		r.lookups = map[versionID]chan struct{}{}
	}
	done := make(chan struct{})
	r.lookups[id] = done
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.lookups, id)
		close(done)
	}, nil
}

// forget drops a target that has failed, unless a newer one has replaced it.
func (r *redirects) forget(id versionID, failed target) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.targets[id] == failed {
		delete(r.targets, id)
	}
}
