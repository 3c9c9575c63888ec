package policy

import (
	"math/rand/v2"
	"slices"
)

// A stream gives the keys of an endless workload.
type stream func() uint64

func (s stream) take(n int) []uint64 {
	keys := make([]uint64, n)
	for i := range keys {
		keys[i] = s()
	}
	return keys
}

// generator makes streams that share no keys.
type generator struct {
	*rand.Rand
}

func (g generator) base() uint64 { return g.Uint64() >> 24 << 24 }

func (g generator) loop(n int) stream {
	base, i := g.base(), -1
	return func() uint64 { i++; return base + uint64(i%n) }
}

func (g generator) scan() stream { return g.loop(1 << 24) }

// epochs is a loop in a new order each time.
func (g generator) epochs(n int) stream {
	base, left := g.base(), []int(nil)
	return func() uint64 {
		if len(left) == 0 {
			left = g.Perm(n)
		}
		key := base + uint64(left[0])
		left = left[1:]
		return key
	}
}

func (g generator) popular(n int) stream {
	base, zipf := g.base(), rand.NewZipf(g.Rand, 1.01, 8, uint64(n))
	return func() uint64 { return base + zipf.Uint64() }
}

// sliding draws from n keys, and replaces one of them every so many requests.
func (g generator) sliding(n, every int) stream {
	base, i := g.base(), 0
	return func() uint64 { i++; return base + uint64(i/every+g.IntN(n)) }
}

// queue asks for each key twice, lag keys apart.
func (g generator) queue(lag int) stream {
	base, i := g.base(), 0
	return func() uint64 { i++; return base + uint64(i/2+i%2*lag) }
}

// phases takes a new stream every n requests.
func phases(n int, next func() stream) stream {
	var s stream
	i := -1
	return func() uint64 {
		i++
		if i%n == 0 {
			s = next()
		}
		return s()
	}
}

// turns takes n keys from a, then m from b, and so on.
func turns(a stream, n int, b stream, m int) stream {
	i := -1
	return func() uint64 {
		i++
		if i%(n+m) < n {
			return a()
		}
		return b()
	}
}

// workloads returns scans, loops, moving sets and mixtures for a cache of c entries.
func workloads(seed uint64, c int) map[string][]uint64 {
	g, n := generator{rand.New(rand.NewPCG(seed, 0))}, 60*c
	uniform := func(n int) stream { return g.sliding(n, 1<<30) }
	return map[string][]uint64{
		"loop of 1.15":       g.loop(c * 115 / 100).take(12 * c),
		"loop of 2":          g.loop(2 * c).take(20 * c),
		"loop of 5":          g.loop(5 * c).take(n),
		"shuffled epochs":    g.epochs(c * 3 / 2).take(n),
		"popular":            g.popular(50 * c).take(n),
		"popular and scan":   turns(g.popular(10*c), 1, g.scan(), 1).take(n),
		"popular, scans":     turns(g.popular(5*c), 5*c, g.scan(), 2*c).take(n),
		"popular and loop":   turns(g.popular(5*c), 1, g.loop(2*c), 1).take(n),
		"popular, loops":     turns(g.popular(5*c), 5*c, g.loop(c*3/2), 6*c).take(n),
		"hot set, scans":     turns(uniform(c*8/10), 4*c, g.scan(), 3*c).take(n),
		"hot set and scan":   turns(uniform(c*6/10), 1, g.scan(), 2).take(n),
		"small loop, scans":  turns(g.loop(c/2), c, g.scan(), 2*c).take(n),
		"two loops":          turns(g.loop(c/2), 1, g.loop(3*c), 1).take(n),
		"jumping set":        phases(6*c, func() stream { return uniform(c * 8 / 10) }).take(n),
		"jumping popular":    phases(10*c, func() stream { return g.popular(10 * c) }).take(n),
		"jumping loop":       phases(4*c, func() stream { return g.loop(c * 8 / 10) }).take(n),
		"jumping large loop": phases(15*c, func() stream { return g.loop(c * 3 / 2) }).take(n),
		"sliding set":        g.sliding(c*7/10, 5).take(n),
		"large sliding set":  g.sliding(c*3/2, 10).take(n),
		"sliding and scan":   turns(g.sliding(c/2, 10), 1, g.scan(), 1).take(n),
		"sliding and loop":   turns(g.sliding(c/3, 5), 1, g.loop(2*c), 1).take(n),
		"queue":              g.queue(c * 4 / 10).take(n),
		"queue and popular":  turns(g.queue(c/8), 1, g.popular(5*c), 1).take(n),
		"one after another": slices.Concat(g.loop(c*3/2).take(15*c), g.sliding(c*7/10, 5).take(15*c), g.scan().take(3*c),
			g.popular(10*c).take(15*c), g.queue(c/3).take(10*c), g.loop(c*6/5).take(15*c)),
	}
}
