package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// model is a plain map that a store must agree with.
type model struct {
	*rig
	rng          *rand.Rand
	values       map[string]modelled
	roomy        bool // nothing is evicted, so nothing may miss
	hits, misses int
}

type modelled struct {
	data     []byte
	version  uint64
	expiry   time.Time
	volatile bool // written in memory mode
	doubtful bool // a restart may have taken it
}

func (m *model) pickKey() string {
	return name([]string{"", "own/", "mem/", "disk/"}[m.rng.IntN(4)], m.rng.IntN(12))
}

func (m *model) pickValue() []byte {
	size := m.rng.IntN(400)
	switch n := m.rng.IntN(100); {
	case n < 1:
		size = wire.ChunkSize - 1 + m.rng.IntN(3)*m.rng.IntN(100*kib)
	case n < 15: // few contents, so that keys share chunks
		return content(m.rng.IntN(6), 200*kib)
	case n < 25:
		size = m.rng.IntN(500 * kib)
	case n < 32:
		size = wire.BlockSize - 1 + m.rng.IntN(3)
	case n < 55:
		size = m.rng.IntN(wire.BlockSize)
	}
	return content(m.rng.IntN(1<<20), size)
}

func (m *model) live(key string) (modelled, bool) {
	v, ok := m.values[key]
	return v, ok && (v.expiry.IsZero() || m.o.Now().Before(v.expiry))
}

func (m *model) write(key string) {
	v, o := modelled{data: m.pickValue()}, PutOptions{}
	if m.rng.IntN(5) == 0 {
		o.Mode = modes[m.rng.IntN(len(modes))]
	}
	d, k := small(v.data), m.key(key)
	if m.rng.IntN(4) == 0 {
		o.TTL = time.Duration(1+m.rng.IntN(3000)) * time.Millisecond
		v.expiry = m.o.Now().Add(o.TTL)
		d.Expiry = v.expiry.UnixMilli()
	}
	var err error
	if c, ok := m.quickly(k, d, o.Mode); ok {
		v.version = c.Version
	} else {
		v.version, err = m.Put(m.ctx, k.Bytes(), bytes.NewReader(v.data), o)
	}
	if !m.roomy && errors.Is(err, wire.CodeTooLarge) && len(v.data) > mib {
		return
	}
	m.must(err)
	if v.version <= m.values[key].version {
		m.t.Fatalf("%s: version %d follows %d", key, v.version, m.values[key].version)
	}
	v.volatile = k.pool.Mode(o.Mode) == inMemory
	m.values[key] = v
}

// quickly makes half of the changes by TryApply, where that can.
func (m *model) quickly(k Key, d *wire.Descriptor, mode wire.WriteMode) (Changed, bool) {
	if m.rng.IntN(2) == 0 {
		return Changed{}, false
	}
	c, receipt, ok := m.TryApply(k, Change{Descriptor: d, Mode: mode}, m.o.Now())
	m.must(receipt.Wait(m.ctx))
	return c, ok
}

func (m *model) erase(key string) {
	c, ok := m.quickly(m.key(key), nil, wire.WriteDefault)
	if !ok {
		c.Existed = m.remove(key)
	}
	if v, live := m.live(key); c.Existed != live && (!live || (m.roomy && !v.doubtful)) {
		m.t.Fatalf("deleting %s says that it existed: %v", key, c.Existed)
	}
	delete(m.values, key)
}

func (m *model) read(key string) {
	v, live := m.live(key)
	var at wire.Range
	if m.rng.IntN(2) == 0 {
		at = span(m.rng.IntN(len(v.data)+2), m.rng.IntN(1<<m.rng.IntN(20)))
	}
	get := []func(string, wire.Range) ([]byte, wire.Tier, error){m.get, m.serve, m.getNoPromote}[m.rng.IntN(3)]
	got, _, err := get(key, at)
	from, to, pastEnd := at.Cut(uint64(len(v.data)))
	switch {
	case errors.Is(err, wire.CodeNotFound) && !live:
	case errors.Is(err, wire.CodeNotFound) && (!m.roomy || v.doubtful):
		m.misses++
	case live && pastEnd != nil && errors.Is(err, wire.CodePastEnd):
	case live && pastEnd == nil && err == nil && bytes.Equal(got, v.data[from:to]):
		m.hits++
	default:
		m.t.Fatalf("%s at %v gives %s and error %v; the model has %s, live: %v", key, at, brief(got), err, brief(v.data), live)
	}
}

func (m *model) reopen() {
	m.o.Shards = 1 + m.rng.IntN(4)
	if m.rng.IntN(2) == 0 {
		pass(time.Millisecond)
		m.restart()
	} else {
		pass(m.opts.SyncDelay)
		m.powerCut(m.rng.Uint64())
	}
	for key, v := range m.values {
		v.doubtful = v.volatile
		m.values[key] = v
	}
}

func (m *model) step() {
	switch key, n := m.pickKey(), m.rng.IntN(200); {
	case n < 1:
		m.reopen()
	case n < 8:
		pass(time.Duration(m.rng.IntN(600)) * time.Millisecond)
	case n < 16:
		if err := m.demote(key); !errors.Is(err, wire.CodeNotFound) && (m.roomy || !errors.Is(err, wire.CodeTooLarge)) {
			m.must(err)
		}
	case n < 28:
		m.erase(key)
	case n < 110:
		m.write(key)
	default:
		m.read(key)
	}
	if st := m.Stats(); st.MemoryUsed > st.MemorySize || st.DiskUsed > st.DiskSize {
		m.t.Fatalf("over the budget: %+v", st.Usage)
	}
}

func modelOptions(policy string, mode wire.WriteMode, unit int64) Options {
	p := Policy{Name: policy}
	return Options{Memory: 7 * unit, Disk: 8 * unit, Policy: p, Write: mode, Pools: []PoolOptions{
		{Prefix: "own/", Memory: unit, Disk: unit, Policy: p}, {Prefix: "mem/", Memory: unit, Policy: p}, {Prefix: "disk/", Disk: unit},
	}}
}

func TestModel(t *testing.T) {
	t.Parallel()
	for _, policy := range policies {
		for _, mode := range modes {
			for room, unit := range map[string]int64{"roomy": 128 * mib, "tight": mib} {
				t.Run(fmt.Sprint(policy, "/", mode, "/", room), func(t *testing.T) {
					if policy != "arc" {
						bulky(t)
					}
					bubble(t, func(t *testing.T) {
						o := modelOptions(policy, mode, unit)
						o.DiskPolicy = o.Policy
						m := &model{
							rig: newRig(t, o), rng: rand.New(rand.NewPCG(seedFor(t), 0)),
							values: map[string]modelled{}, roomy: room == "roomy",
						}
						for range 1200 / stride {
							m.step()
						}
						m.reopen()
						for key := range m.values {
							m.read(key)
						}
						t.Logf("%d hits, %d misses", m.hits, m.misses)
						if m.hits == 0 {
							t.Error("nothing was ever a hit")
						}
					})
				})
			}
		}
	}
}

// numbered returns a value that tells its own number.
func numbered(n int64) []byte {
	size := []int{0, 100, 3000, 20 * kib, 60 * kib, 70 * kib, 300 * kib}[n%7]
	if n%97 == 0 {
		size = wire.ChunkSize
	}
	return append(binary.BigEndian.AppendUint64(nil, uint64(n)), content(int(n), size)...)
}

// Each key has one writer and many readers. A read gives a miss, or one whole
// value that is no older than the last change acknowledged before it began.
func TestConcurrentModel(t *testing.T) {
	t.Parallel()
	const workers, keys = 6, 24
	for _, policy := range policies {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			o := Options{Memory: 6 * mib, Disk: 12 * mib, Policy: Policy{Name: policy}, DiskPolicy: Policy{Name: policy}, SyncDelay: 20 * time.Millisecond, OnEvict: func(Eviction) {}}
			r, seed := newRig(t, o), seedFor(t)
			var clock, hits atomic.Int64
			var acked [keys]atomic.Int64
			read := func(i int, get func(string, wire.Range) ([]byte, wire.Tier, error)) error {
				floor := acked[i].Load()
				got, _, err := get(name("k", i), wire.Range{})
				if err != nil {
					return err
				}
				if n := int64(binary.BigEndian.Uint64(got)); n < floor || n%keys != int64(i) || !bytes.Equal(got, numbered(n)) {
					return fmt.Errorf("key %d gives %s, number %d, after change %d", i, brief(got), n, floor)
				}
				hits.Add(1)
				return nil
			}
			write := func(i int, mode wire.WriteMode, remove bool) (err error) {
				n, k := clock.Add(1)*keys+int64(i), r.key(name("k", i))
				if remove {
					_, err = r.Apply(r.ctx, k, Change{Mode: mode})
				} else if _, receipt, ok := r.TryApply(k, Change{Descriptor: small(numbered(n)), Mode: mode}, r.o.Now()); ok {
					err = receipt.Wait(r.ctx)
				} else {
					err = r.tryPut(name("k", i), numbered(n), PutOptions{Mode: mode})
				}
				if err == nil {
					acked[i].Store(n)
				}
				return err
			}
			var all sync.WaitGroup
			for w := range workers {
				all.Go(func() {
					rng := rand.New(rand.NewPCG(seed, uint64(w)))
					for range 600 / stride / stride {
						var err error
						switch i, n := rng.IntN(keys), rng.IntN(20); {
						case n < 8:
							err = write(i-i%workers+w, modes[rng.IntN(3)], n == 0)
						case n < 9:
							err = r.demote(name("k", i))
						case n < 11:
							err = read(i, r.getNoPromote)
						default:
							err = read(i, r.serve)
						}
						// A chunk can be evicted before its commit.
						if err != nil && !errors.Is(err, wire.CodeNotFound) && !errors.Is(err, wire.CodeTooLarge) {
							t.Error(err)
							return
						}
					}
				})
			}
			all.Wait()
			r.crash()
			for i := range keys {
				if err := read(i, r.get); err != nil && !errors.Is(err, wire.CodeNotFound) {
					t.Errorf("after a crash: %v", err)
				}
			}
			if hits.Load() == 0 {
				t.Error("nothing was ever a hit")
			}
		})
	}
}
