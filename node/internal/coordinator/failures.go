package coordinator

import (
	"errors"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/wire"
)

// failures is a short-lived negative cache of the origins' misses and errors. Without it, each of
// the requests that queue for one key would ask the origin again.
type failures struct {
	mu      sync.Mutex
	entries map[wire.ChunkID]failure // by the key's hash
	// forgotten counts the calls of forget, by the first byte of the key's hash.
	forgotten [256]uint64
}

type failure struct {
	err   error
	until time.Time
	// view is the only view under which the entry is valid. Under another, a different leader may
	// have deleted the key.
	view *replication.View
}

// attempt is one request to an origin. It is created before the request is sent, so that it can
// tell whether the key has been deleted meanwhile.
type attempt struct {
	failures  *failures
	hash      wire.ChunkID
	forgotten uint64
	view      *replication.View
}

func (f *failures) begin(key []byte, view *replication.View) attempt {
	hash := wire.HashFarm.Sum(key)
	f.mu.Lock()
	defer f.mu.Unlock()
	return attempt{f, hash, f.forgotten[hash[0]], view}
}

const (
	maxFailures = 4096
	// missMemory is how long a 404 is remembered, failureMemory a failure.
	missMemory    = 3 * time.Second
	failureMemory = time.Second
)

// remember keeps err if it is the origin's doing or the object's, and not this node's.
// An answer that may be older than a delete of the key is not kept.
func (a attempt) remember(err error) {
	f, d := a.failures, failureMemory
	if errors.Is(err, wire.CodeNotFound) {
		d = missMemory
	} else if !originIsDown(err) && !errors.Is(err, wire.CodeTooLarge) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.forgotten[a.hash[0]] != a.forgotten {
		return
	}
	if f.entries == nil || len(f.entries) >= maxFailures {
		f.entries = map[wire.ChunkID]failure{}
	}
	f.entries[a.hash] = failure{err, time.Now().Add(d), a.view}
}

// remembered returns the key's recent failure, or nil.
func (a attempt) remembered() error {
	f := a.failures
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.entries[a.hash]; e.view == a.view && time.Now().Before(e.until) {
		return e.err
	}
	return nil
}

// forget discards the key's failure, and those of the attempts that are under way.
func (f *failures) forget(key []byte) {
	hash := wire.HashFarm.Sum(key)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.forgotten[hash[0]]++
	delete(f.entries, hash)
}
