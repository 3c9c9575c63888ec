package cli

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
)

func TestParseTTL(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "90": 90 * time.Second, "1h30m": 90 * time.Minute, "1.5d": 36 * time.Hour, "never": client.Forever,
	} {
		if got, err := parseTTL(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v, want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "d", "-1s", "-1d", "1h2d", "4294967296"} {
		if got, err := parseTTL(text); err == nil {
			t.Errorf("%q passes for %v", text, got)
		}
	}
}

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]string{
		"host": "host:7890", "host:1": "host:1", "[::1]:1": "[::1]:1", "./sock": "./sock", "unix:sock": "unix:sock", "": "",
		"7891": "",
	} {
		if got, err := parseAddress(text); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v, want %q", text, got, err, want)
		}
	}
}

func TestFlatten(t *testing.T) {
	decoder := json.NewDecoder(strings.NewReader(
		`{"z": 0.12345, "none": null, "counts": [1, 2], "pools": [{"prefix": "", "used_bytes": 2048}], "empty": []}`))
	decoder.UseNumber()
	const want = `z                   0.123
counts              1 2
pools.0.prefix      ""
pools.0.used_bytes  2.0 KiB
`
	var rows table
	if err := flatten(decoder, "", &rows); err != nil || rows.String() != want {
		t.Errorf("got %v and\n%s", err, rows)
	}
}

func TestHeadlineLeavesTheOriginOut(t *testing.T) {
	got := headline([]byte(`{"hits": 7, "misses": 1, "hit_ratio": 0.875, "hits_by_tier": {"memory": 1, "origin": 6}}`))
	if want := "Hit ratio 12.5% of 8 reads: 1 from the cache, 6 from an origin, 1 not found\n\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := headline([]byte(`{"hits": 0}`)); got != "" {
		t.Errorf("without reads: %q", got)
	}
}
