package workload

import "math"

// zipf draws rank r, from 0, with a weight of (r+1)^-skew, in constant time and
// for any skew: math/rand's needs one above 1, and calls Exp and Log each draw.
//
// Neighbouring ranks whose weights hardly differ share a bucket, and the alias
// method picks among the few thousand buckets.
type zipf []bucket

type bucket struct {
	first, width uint64
	keep         float64 // the chance of staying here rather than going to alias
	alias        int
}

// bucketShare bounds a bucket's width to this fraction of its first rank.
const bucketShare = 128

func newZipf(n uint64, skew float64) zipf {
	var z zipf
	var total float64
	for first := uint64(0); first < n; {
		width := min(max(first/bucketShare, 1), n-first)
		weight := float64(width) * math.Pow(float64(first)+float64(width+1)/2, -skew)
		z = append(z, bucket{first: first, width: width, keep: weight, alias: len(z)})
		total += weight
		first += width
	}
	var light, heavy []int
	file := func(i int) {
		if z[i].keep < 1 {
			light = append(light, i)
		} else {
			heavy = append(heavy, i)
		}
	}
	for i := range z {
		z[i].keep *= float64(len(z)) / total
		file(i)
	}
	for len(light) > 0 && len(heavy) > 0 {
		l, h := light[0], heavy[0]
		light, heavy = light[1:], heavy[1:]
		z[l].alias = h
		z[h].keep -= 1 - z[l].keep
		file(h)
	}
	return z
}

// rank turns two random numbers into a rank.
func (z zipf) rank(x, y uint64) uint64 {
	b := &z[scale(x, uint64(len(z)))]
	if float64(uint32(x)) >= b.keep*(1<<32) {
		b = &z[b.alias]
	}
	return b.first + scale(y, b.width)
}
