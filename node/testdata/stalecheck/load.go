package stalecheck

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/elcache/elcache/wire"
)

// The keys are of three kinds. Hot ones are written all the time. Cold ones only
// while a node is away, so that what it missed stays missed. Evictable ones are like
// cold ones, but are evicted before it is back.
const (
	hotKeys, coldKeys, evictableKeys = 8, 32, 16

	// EvictablePrefix must have a pool with EvictableMemory, the policy lru and the
	// write mode memory, so that repair does not save the keys to a disk.
	EvictablePrefix = "evictable/"
	// EvictableMemory is that pool's memory budget.
	EvictableMemory = 1 << 20
)

func (r *run) makeKeys() {
	pad := newPad(r.Seed)
	group := func(prefix string, count int) (list []*register) {
		for i := range count {
			list = append(list, &register{key: fmt.Sprint(prefix, i), pad: pad[len(r.all)*64:]})
			r.all = append(r.all, list[i])
		}
		return list
	}
	r.hot, r.cold, r.evictable = group("hot/", hotKeys), group("cold/", coldKeys), group(EvictablePrefix, evictableKeys)
	if r.S3 {
		r.hot, r.cold = append(r.hot, group(OriginPrefix+"hot/", hotKeys)...), append(r.cold, group(OriginPrefix+"cold/", coldKeys/2)...)
	}
}

func (r *run) count(field *int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*field++
}

// read reports whether the key was a miss.
func (r *run) read(ctx context.Context, d Endpoint, k *register) (missed bool) {
	atStart := k.currentMinimum()
	value, version, err := d.Get(ctx, k.key)
	switch {
	case errors.Is(err, wire.CodeNotFound):
		r.count(&r.report.Misses)
		r.record(d, k.checkMiss(atStart))
		return true
	case err != nil:
		r.count(&r.report.Failed)
		return false
	}
	r.count(&r.report.Hits)
	r.record(d, k.checkHit(atStart, value, version))
	return false
}

// record takes a violation, or nil.
func (r *run) record(d Endpoint, v *Violation) {
	if v == nil {
		return
	}
	v.text = fmt.Sprintf("%s: through %v, %s", time.Now().Format("15:04:05.000"), d, v.text)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.report.Violations = append(r.report.Violations, v)
}

func canWrite(d Endpoint, k *register) bool {
	_, isS3 := d.(S3Endpoint)
	return isS3 || !k.hasOrigin()
}

// write puts size bytes, or deletes if size is 0.
func (r *run) write(ctx context.Context, d Endpoint, k *register, size int, mode wire.WriteMode) (err error) {
	var version uint64
	w := k.begin(size)
	if size == 0 {
		err = d.Delete(ctx, k.key)
	} else {
		version, err = d.Put(ctx, k.key, k.value(w), mode)
	}
	if err != nil {
		r.count(&r.report.InDoubt)
		return err
	}
	k.acknowledge(w, version)
	r.count(&r.report.Writes)
	return nil
}

func pick[T any](rng *rand.Rand, list []T) T { return list[rng.IntN(len(list))] }

func (r *run) anySize(rng *rand.Rand, d Endpoint) int {
	_, oneChunk := d.(*ELCAEndpoint)
	switch n := rng.IntN(200); {
	case n < 50:
		return 0
	case n < 51 && !oneChunk && !r.Light:
		return largest
	case n < 75:
		return wire.BlockSize + 1 + rng.IntN(wire.BlockSize)
	}
	return stampSize + rng.IntN(500)
}

func anyMode(rng *rand.Rand) wire.WriteMode {
	return pick(rng, []wire.WriteMode{wire.WriteMemory, wire.WriteBack, wire.WriteBack, wire.WriteBack, wire.WriteThrough})
}

// load keeps a reader and a writer busy at an endpoint until ctx ends. Each endpoint has
// its own, so that a node that is frozen holds up no others.
func (r *run) load(ctx context.Context, d Endpoint) {
	readable := slices.Concat(r.hot, r.hot, r.hot, r.cold) // a read would keep an evictable key warm
	writable := slices.DeleteFunc(slices.Clone(r.hot), func(k *register) bool { return !canWrite(d, k) })
	repeat := func(pause time.Duration, do func(*rand.Rand)) {
		rng := rand.New(rand.NewPCG(r.Seed, r.rng.Uint64()))
		r.workers.Go(func() {
			for ctx.Err() == nil {
				began := time.Now()
				do(rng)
				// Backing off leaves a busy machine time for the schedule.
				time.Sleep(time.Duration(rng.Int64N(int64(2*pause))) + min(2*time.Since(began), 20*pause))
			}
		})
	}
	repeat(r.Pace, func(rng *rand.Rand) { r.read(ctx, d, pick(rng, readable)) })
	repeat(4*r.Pace, func(rng *rand.Rand) {
		_ = r.write(ctx, d, pick(rng, writable), r.anySize(rng, d), anyMode(rng)) // counted
	})
}

// rewrite has one write acknowledged for each key, through the nodes that are up.
func (r *run) rewrite(keys []*register, choose func(Endpoint) (size int, mode wire.WriteMode)) {
	var writers sync.WaitGroup
	defer writers.Wait()
	for _, k := range keys {
		d := pick(r.rng, slices.DeleteFunc(r.endpoints(), func(d Endpoint) bool { return !canWrite(d, k) }))
		size, mode := choose(d)
		writers.Go(func() {
			var err error
			for deadline := time.Now().Add(waitTimeout); time.Now().Before(deadline); time.Sleep(poll) {
				err = r.write(r.ctx, d, k, size, mode)
				if err == nil {
					return
				}
			}
			r.t.Errorf("no write of %s through %v is acknowledged: %v", k.key, d, err)
		})
	}
}

// rewriteCold rewrites or deletes about half of the cold keys.
func (r *run) rewriteCold() {
	keys := slices.DeleteFunc(slices.Clone(r.cold), func(*register) bool { return r.rng.IntN(2) == 0 })
	r.rewrite(keys, func(d Endpoint) (int, wire.WriteMode) { return r.anySize(r.rng, d), anyMode(r.rng) })
}

// rewriteEvictable gives every evictable key a small value.
func (r *run) rewriteEvictable(mode wire.WriteMode) {
	r.rewrite(r.evictable, func(Endpoint) (int, wire.WriteMode) { return 100, mode })
}

// forceEviction floods the evictable keys' pool until none of them is left.
func (r *run) forceEviction() {
	d, filler := r.endpoints()[0], make([]byte, 30<<10)
	r.await("the newer versions are evicted", func() bool {
		for range 3 * EvictableMemory / 2 / len(filler) {
			if _, err := d.Put(r.ctx, fmt.Sprint(EvictablePrefix, "filler/", r.rng.Uint64()), filler, wire.WriteMemory); err != nil {
				return false
			}
		}
		left := false
		for _, k := range r.evictable {
			left = !r.read(r.ctx, d, k) || left
		}
		return !left
	})
}

// sweep starts a read of every key at each endpoint, and returns the wait for them.
func (r *run) sweep(endpoints []Endpoint) (wait func()) {
	var readers sync.WaitGroup
	for _, d := range endpoints {
		for part := range slices.Chunk(r.all, 4) {
			readers.Go(func() {
				for _, k := range slices.Backward(part) {
					r.read(r.ctx, d, k)
				}
			})
		}
	}
	return readers.Wait
}
