package telemetry

import (
	"bytes"
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/wire"
)

const (
	// samplesPerSecond is about how many requests are looked at. Below that rate, all are.
	samplesPerSecond = 500
	hotSlots         = 256
	hotNameBytes     = 256
	// hotMemory is the time in which a request's weight falls to 1/e.
	hotMemory = 30 * time.Second
	// prefixDepth is how many of a key's folders make its prefix.
	prefixDepth = 2
)

// Hot estimates which keys and prefixes are asked for most, in fixed memory. Its zero value is ready.
type Hot struct {
	_        [64]byte      // every loop reads halvings, so it has a cache line to itself
	halvings atomic.Uint32 // one request in 2^halvings is sampled
	_        [64]byte

	mu             sync.Mutex
	keys, prefixes topCounts
	seconds        float64   // that the counts cover, faded like them
	faded          time.Time // when that was last done
	samples        int       // since then, or since halvings last rose
	requests       float64   // that the samples since then stand for
}

// Sampler picks the requests that Hot is to see, at the cost of an addition for each of
// the others. It belongs to one goroutine at a time.
type Sampler struct{ turn, limit uint32 }

// Tune gives s the present rate. It is for each batch of requests.
func (h *Hot) Tune(s *Sampler) {
	s.limit = math.MaxUint32 >> h.halvings.Load()
	if s.turn == 0 { // or every new sampler would pass over the same requests
		s.turn = rand.Uint32()
	}
}

// Due reports whether a request is to be sampled.
func (s *Sampler) Due() bool {
	s.turn += 0x9E3779B9 // 2^32 over the golden ratio, whose multiples fall in step with no cycle of keys
	return s.turn <= s.limit
}

// Record is Due and Sample for a caller that has no sampler.
func (h *Hot) Record(key []byte) {
	var s Sampler
	h.Tune(&s)
	if s.Due() {
		h.Sample(&s, key)
	}
}

// Sample counts a request that was due. It is left out if that would mean a wait.
func (h *Hot) Sample(s *Sampler, key []byte) {
	if !h.mu.TryLock() {
		return
	}
	defer h.mu.Unlock()
	weight := (1 << 32) / (float64(s.limit) + 1)
	h.keys.add(key, weight)
	if prefix := prefixOf(key); len(prefix) > 0 {
		h.prefixes.add(prefix, weight)
	}
	h.requests += weight
	h.samples++
	// A burst must not wait for the next fade to be sampled less.
	if h.samples > 2*samplesPerSecond*int(tickInterval/time.Second) && h.halvings.Load() < maxHalvings {
		h.halvings.Add(1)
		h.samples /= 2
	}
}

const maxHalvings = 20

func prefixOf(key []byte) []byte {
	end := 0
	for range prefixDepth {
		end += bytes.IndexByte(key[end:], '/') + 1
	}
	return key[:end]
}

// fade ages the counts, and fits the sampling to the requests since the last call.
func (h *Hot) fade(now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.faded.IsZero() {
		passed := now.Sub(h.faded).Seconds()
		kept := math.Exp(-passed / hotMemory.Seconds())
		h.keys.scale(kept)
		h.prefixes.scale(kept)
		h.seconds = (h.seconds + passed) * kept
		h.halvings.Store(uint32(min(math.Round(math.Log2(max(h.requests/passed/samplesPerSecond, 1))), maxHalvings)))
	}
	h.faded, h.samples, h.requests = now, 0, 0
}

// rated is a key or a prefix, and its requests in a second.
type rated struct {
	Name []byte
	Rate float64
}

func hottestFirst(a, b rated) int {
	return cmp.Or(cmp.Compare(b.Rate, a.Rate), bytes.Compare(a.Name, b.Name))
}

// hottest returns up to so many keys and prefixes.
func (h *Hot) hottest(now time.Time, limit int) (keys, prefixes []rated) {
	h.mu.Lock()
	defer h.mu.Unlock()
	seconds := max(h.seconds+now.Sub(h.faded).Seconds(), 1)
	return h.keys.top(seconds, limit), h.prefixes.top(seconds, limit)
}

// topCounts is the Space-Saving algorithm: a new name takes the slot of the least counted.
type topCounts [hotSlots]slot

type slot struct {
	hash      uint64
	count     float64
	inherited float64 // the part of count that was for other names
	confirmed bool    // it is more than one sample that stands for many requests
	length    uint16
	name      [hotNameBytes]byte
}

func (t *topCounts) add(name []byte, weight float64) {
	hash, least := wire.KeyPoint(name), &t[0]
	for i := range t {
		s := &t[i]
		if s.hash == hash {
			s.count, s.confirmed = s.count+weight, true
			return
		}
		if s.count < least.count {
			least = s
		}
	}
	least.hash, least.inherited, least.confirmed = hash, least.count, weight == 1
	least.count += weight
	least.length = uint16(copy(least.name[:], name))
}

func (t *topCounts) scale(by float64) {
	for i := range t {
		t[i].count *= by
		t[i].inherited *= by
	}
}

func (t *topCounts) top(seconds float64, limit int) (list []rated) {
	const forgotten = 0.1 // of one request
	for i := range t {
		s := &t[i]
		if own := s.count - s.inherited; s.confirmed && own > forgotten {
			list = append(list, rated{bytes.Clone(s.name[:s.length]), own / seconds})
		}
	}
	slices.SortFunc(list, hottestFirst)
	return list[:min(len(list), limit)]
}
