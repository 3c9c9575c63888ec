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
	// samplesPerSecond is about how many requests are sampled. Below that rate, all are.
	samplesPerSecond = 500
	hotSlots         = 256
	hotNameBytes     = 256
	// decayTime is the time in which a request's weight falls to 1/e.
	decayTime = 30 * time.Second
	// prefixDepth is how many of a key's folders make its prefix.
	prefixDepth = 2
)

// Hot estimates which keys and prefixes are asked for most, in fixed memory. Its zero value is ready.
type Hot struct {
	_           [64]byte      // every loop reads sampleShift, so it has a cache line to itself
	sampleShift atomic.Uint32 // one request in 2^sampleShift is sampled
	_           [64]byte

	mu             sync.Mutex
	keys, prefixes topCounts
	seconds        float64   // the time that the counts cover, which decays as they do
	decayed        time.Time // when decay last ran
	samples        int       // since then, or since sampleShift last rose
	requests       float64   // how many requests the samples since the last decay stand for
}

// Sampler picks the requests that Hot is to see, at the cost of an addition for each of
// the others. It belongs to one goroutine at a time.
type Sampler struct {
	phase uint32 // advances with each request, and wraps around
	limit uint32 // a request is sampled if phase is at most this
}

// Tune gives s the current sampling rate. A caller does this once for each batch of requests.
func (h *Hot) Tune(s *Sampler) {
	s.limit = math.MaxUint32 >> h.sampleShift.Load()
	if s.phase == 0 { // or every new sampler would pass over the same requests
		s.phase = rand.Uint32()
	}
}

// Due reports whether a request is to be sampled.
func (s *Sampler) Due() bool {
	// The step is 2^32 over the golden ratio. Sampling every nth request instead would always
	// pick the same keys from a client that cycles through them.
	s.phase += 0x9E3779B9
	return s.phase <= s.limit
}

// Record counts one request for key, for a caller that keeps no Sampler.
func (h *Hot) Record(key []byte) {
	var s Sampler
	h.Tune(&s)
	if s.Due() {
		h.Sample(&s, key)
	}
}

// Sample counts a request for which Due was true. If another goroutine has the lock, the sample is
// dropped, so that no request waits.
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
	// In a burst, the sampling rate is halved at once instead of at the next decay.
	if h.samples > 2*samplesPerSecond*int(tickInterval/time.Second) && h.sampleShift.Load() < maxSampleShift {
		h.sampleShift.Add(1)
		h.samples /= 2
	}
}

const maxSampleShift = 20

func prefixOf(key []byte) []byte {
	end := 0
	for range prefixDepth {
		end += bytes.IndexByte(key[end:], '/') + 1
	}
	return key[:end]
}

// decay ages the counts, and fits the sampling to the requests since the last call.
func (h *Hot) decay(now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.decayed.IsZero() {
		passed := now.Sub(h.decayed).Seconds()
		kept := math.Exp(-passed / decayTime.Seconds())
		h.keys.scale(kept)
		h.prefixes.scale(kept)
		h.seconds = (h.seconds + passed) * kept
		h.sampleShift.Store(uint32(min(math.Round(math.Log2(max(h.requests/passed/samplesPerSecond, 1))), maxSampleShift)))
	}
	h.decayed, h.samples, h.requests = now, 0, 0
}

// nameRate is a key or a prefix, and its requests in a second.
type nameRate struct {
	Name []byte
	Rate float64
}

func hottestFirst(a, b nameRate) int {
	return cmp.Or(cmp.Compare(b.Rate, a.Rate), bytes.Compare(a.Name, b.Name))
}

// hottest returns up to so many keys and prefixes.
func (h *Hot) hottest(now time.Time, limit int) (keys, prefixes []nameRate) {
	h.mu.Lock()
	defer h.mu.Unlock()
	seconds := max(h.seconds+now.Sub(h.decayed).Seconds(), 1)
	return h.keys.top(seconds, limit), h.prefixes.top(seconds, limit)
}

// topCounts finds the most frequent names by the Space-Saving algorithm: a new name takes over the
// slot with the lowest count, and inherits that count.
type topCounts [hotSlots]slot

type slot struct {
	hash      uint64
	count     float64
	inherited float64 // the part of count that was for other names
	confirmed bool    // false while the count rests on one sample of many requests, which may be chance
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

func (t *topCounts) top(seconds float64, limit int) (list []nameRate) {
	const forgotten = 0.1 // of one request
	for i := range t {
		s := &t[i]
		if own := s.count - s.inherited; s.confirmed && own > forgotten {
			list = append(list, nameRate{bytes.Clone(s.name[:s.length]), own / seconds})
		}
	}
	slices.SortFunc(list, hottestFirst)
	return list[:min(len(list), limit)]
}
