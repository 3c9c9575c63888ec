package coordinator

import (
	"errors"
	"sync"
	"time"

	"github.com/elcache/elcache/wire"
)

// failures remembers for a moment what an origin answered, so that the requests
// that queue for one key do not each ask it again.
type failures struct {
	mu      sync.Mutex
	entries map[wire.ChunkID]failure // by the key's hash
}

type failure struct {
	err   error
	until time.Time
}

const (
	maxFailures = 4096
	// missMemory is how long a 404 is remembered, failureMemory a failure.
	missMemory    = 3 * time.Second
	failureMemory = time.Second
)

// remember keeps err if it is the origin's doing or the object's, and not this node's.
func (f *failures) remember(key []byte, err error) {
	d := failureMemory
	if errors.Is(err, wire.CodeNotFound) {
		d = missMemory
	} else if !down(err) && !errors.Is(err, wire.CodeTooLarge) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.entries == nil || len(f.entries) >= maxFailures {
		f.entries = map[wire.ChunkID]failure{}
	}
	f.entries[wire.HashFarm.Sum(key)] = failure{err, time.Now().Add(d)}
}

func (f *failures) recall(key []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.entries[wire.HashFarm.Sum(key)]; time.Now().Before(e.until) {
		return e.err
	}
	return nil
}

func (f *failures) forget(key []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.entries, wire.HashFarm.Sum(key))
}
