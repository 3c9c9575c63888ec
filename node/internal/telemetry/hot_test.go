package telemetry

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestHotFindsTheHottestAmongManyFromFewSamples(t *testing.T) {
	h, now, random := new(Hot), time.Unix(1e9, 0), rand.New(rand.NewPCG(1, 2))
	h.decay(now)
	s, sampled := Sampler{phase: 1}, 0
	const ticks, perTick = 20, 200_000
	for range ticks {
		for i := range perTick {
			h.Tune(&s)
			if !s.Due() {
				continue
			}
			sampled++
			key := fmt.Sprint("cold/", random.Int())
			if i%8 == 0 { // a cycle, which a plain count of requests would fall in step with
				key = "hot/a/b/key"
			}
			h.Sample(&s, []byte(key))
		}
		now = now.Add(tickInterval)
		h.decay(now)
	}
	rate := perTick / tickInterval.Seconds()
	near := func(got nameRate, name string, want float64) bool {
		return string(got.Name) == name && math.Abs(got.Rate/want-1) < 0.15
	}
	keys, prefixes := h.hottest(now, 10)
	if len(keys) != 1 || !near(keys[0], "hot/a/b/key", rate/8) {
		t.Errorf("the keys are %+v", keys)
	}
	if len(prefixes) != 2 || !near(prefixes[0], "cold/", rate*7/8) || !near(prefixes[1], "hot/a/", rate/8) {
		t.Errorf("the prefixes are %+v", prefixes)
	}
	if sampled > ticks*perTick/100 {
		t.Errorf("%d requests were sampled", sampled)
	}
	now = now.Add(time.Hour)
	h.decay(now)
	h.Record([]byte("rare"))
	keys, _ = h.hottest(now, 10)
	if len(keys) != 1 || string(keys[0].Name) != "rare" {
		t.Errorf("an hour later the keys are %+v", keys)
	}
}

func TestSamplingAllocatesNothing(t *testing.T) {
	h, key := new(Hot), make([]byte, 1000)
	if n := testing.AllocsPerRun(1000, func() { key[0]++; h.Record(key) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
