package telemetry

import (
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"
)

func TestHistogramText(t *testing.T) {
	var text strings.Builder
	e := exposition{w: &text}
	e.histogram("wait_ms", "Waits.", Latency{Bounds: []float64{0.025, 10000}, Counts: []uint64{1, 3, 4}, Sum: 12.5})
	const want = `# HELP elcache_wait_ms Waits.
# TYPE elcache_wait_ms histogram
elcache_wait_ms_bucket{le="0.025"} 1
elcache_wait_ms_bucket{le="10000"} 3
elcache_wait_ms_bucket{le="+Inf"} 4
elcache_wait_ms_sum 12.5
elcache_wait_ms_count 4
`
	if text.String() != want {
		t.Errorf("got\n%swant\n%s", &text, want)
	}
}

func TestAnEmbeddingProgramsMetadataChangesNothing(t *testing.T) {
	write := func() string {
		var text strings.Builder
		e := exposition{w: &text}
		e.counter("hits", "Hits.", 1)
		e.histogram("wait_ms", "Waits.", Latency{Counts: []uint64{1}})
		return text.String()
	}
	want := write()
	metrics.ExposeMetadata(true)
	defer metrics.ExposeMetadata(false)
	if got := write(); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestLabelsAreEscaped(t *testing.T) {
	got := labels("pool", "a\"} 1\n\\é\xff", "tier", "")
	if want := `{pool="a\"} 1\n\\é` + "\uFFFD" + `",tier=""}`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestCachedReadsLeaveTheOriginOut(t *testing.T) {
	var text strings.Builder
	e := exposition{w: &text}
	e.pools([]PoolStats{{Prefix: "m/", Traffic: Traffic{Hits: 10, HitsByTier: byTier(1, 1, 1, 7)}}})
	for _, want := range []string{`elcache_pool_hits_total{pool="m/"} 10`, `elcache_pool_cached_reads_total{pool="m/"} 3`} {
		if !strings.Contains(text.String(), want+"\n") {
			t.Errorf("no %s in:\n%s", want, &text)
		}
	}
}

func TestOnlyPoolsWithAnOriginHaveItsMetrics(t *testing.T) {
	var text strings.Builder
	e := exposition{w: &text}
	pools := []PoolStats{{}, {Prefix: "m/", Origin: &OriginStats{Bytes: 7}}}
	if e.pools(pools[:1]); strings.Contains(text.String(), "origin") {
		t.Errorf("without an origin:\n%s", &text)
	}
	e.pools(pools)
	if got := text.String(); strings.Count(got, "origin_bytes_total{") != 1 || !strings.Contains(got, `elcache_origin_bytes_total{pool="m/"} 7`) {
		t.Errorf("with one origin:\n%s", got)
	}
}
