package settings

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

type sample struct {
	Store struct {
		Dir   string        `toml:"dir"`
		Size  int64         `toml:"size"`
		Delay time.Duration `toml:"sync_delay"`
		Share float64       `toml:"share"`
		Pages []int         `toml:"pages"`
	} `toml:"store"`
	Net struct {
		Count int      `toml:"count"`
		Open  bool     `toml:"open"`
		Seeds []string `toml:"seeds"`
		Token string   `toml:"token,secret"`
	} `toml:"net"`
	Pools []samplePool `toml:"pool"`
	Other *int         `toml:"-"`
}

type samplePool struct {
	Prefix  string            `toml:"prefix"`
	Headers map[string]string `toml:"headers"`
}

const sampleText = `[store]
dir = "café \"1\" \\ \U00000007"
size = "1536MiB"
sync_delay = "36h"
share = 0.25
pages = "1:2:3"

[net]
count = 3
open = true
seeds = ["a:1", "b:2"]
token = ""

[[pool]]
prefix = "a/"
headers = {"X-A" = "b"}
`

func sampleValue() (s sample) {
	s.Store.Dir, s.Store.Size, s.Store.Delay, s.Store.Share = "café \"1\" \\ \a", 3<<29, 36*time.Hour, 0.25
	s.Store.Pages = []int{1, 2, 3}
	s.Net.Count, s.Net.Open, s.Net.Seeds = 3, true, []string{"a:1", "b:2"}
	s.Pools = []samplePool{{"a/", map[string]string{"X-A": "b"}}}
	return s
}

func loadText(t *testing.T, text string) (s sample, err error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "a.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	err = NewLoader(&s).File(path)
	return s, err
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":          unicode.UTF8,
		"UTF-8, BOM":     unicode.UTF8BOM,
		"UTF-16LE, BOM":  unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, BOM":  unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE alone": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE alone": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE, BOM":  utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32LE alone": utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM),
		"UTF-32BE alone": utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
		"UTF-32BE, BOM":  utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			text, err := enc.NewEncoder().String(strings.ReplaceAll(sampleText, "\n", end))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := loadText(t, text); err != nil || !reflect.DeepEqual(got, sampleValue()) {
				t.Errorf("%s with %q gives %+v, %v", name, end, got, err)
			}
		}
	}
}

func TestFormat(t *testing.T) {
	if got := Format(sampleValue()); got != sampleText {
		t.Errorf("got\n%s\nwant\n%s", got, sampleText)
	}
}

func TestFileErrors(t *testing.T) {
	for text, want := range map[string]string{
		"```toml":                       "a.toml:1: a Markdown code fence",
		"[net]\ntoken =\u00a0'hunter2'": "no-break space",
		"[stor]":                        "a.toml: stor: unknown section: the nearest is store",
		"[[pools]]":                     "a.toml: pools: unknown section: the nearest is pool",
		"[pool]":                        "a.toml: pool: is a list: write [[pool]]",
		"[[store]]":                     "a.toml: store: is a section: write [store]",
		"seeds = []":                    "a.toml: seeds: unknown setting outside any section: the nearest is net.seeds",
		"[net]\ndir = 'a'":              "a.toml: net.dir: unknown setting: the nearest is store.dir",
		"[store]\nsync-delay = '1s'":    "the nearest is store.sync_delay",
		"[store]\nsync = '1s'":          "the nearest is store.sync_delay",
		"[net]\ncount = 1\nCount = 2":   "net.Count: unknown setting: the nearest is net.count",
		"[[pool]]\nprefx = 'a'":         "a.toml: pool number 1: prefx: unknown setting: the nearest is prefix",
		"[[pool]]\nprefix='a'\nheaders='hunter2'": `a.toml: pool "a": headers: must be a table`,
		"[[pool]]\nheaders = {a = 1}":             "headers: must be a table",
		"net.count = 1.5":                         `net.count: "1.5" is not a whole number`,
		"net.count = [1]":                         "net.count: must be a single value",
		"net.open = 'maybe'":                      "neither true nor false",
		"net.seeds = [1]":                         "must be a list of text",
		"store.share = nan":                       "not a number",
		"store.pages = '1,2'":                     "not proportions",
		"store.size = 1.5":                        "not a size",
		"[store]\nsize = 1GiB":                    "a.toml:2: store",
		"[store]\nsize = “1GiB”":                  "straight quotes",
		`store.dir = "C:\Users"`:                  "single quotes",
		"[net]\ncount = 1\ncount = 2":             "a.toml:3: net.count: Key 'net.count' has already been defined",
		"\nstore.dir = 'caf\xe9'":                 "a.toml:2: not Unicode text",
		"[net]\ntoken = hunter2":                  "a.toml:2: net.token: expected one value",
		"[net]\ntoken = 'hunter2":                 "a.toml:2: net.token: unexpected EOF",
		"[net]\ntoken = ['hunter2']":              "net.token: must be text",
		"[net]\ntoken = 0777777777":               "net.token: not a TOML value",
		"[net]\ntoken = 7777777777":               "net.token: must be text",
		strings.Repeat("#", maxFile+1):            "over the limit of 1MiB",
	} {
		_, err := loadText(t, text)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50q gives %v, want %q", text, err, want)
		} else if _, message, _ := strings.Cut(err.Error(), "a.toml"); strings.Contains(message, "hunter") || strings.Contains(message, "7777") {
			t.Errorf("the error shows a secret: %v", err)
		}
	}
}

func TestEnviron(t *testing.T) {
	var got sample
	err := NewLoader(&got).Environ("APP", []string{
		"APP_STORE_DIR=café \"1\" \\ \a", "APP_STORE_SIZE= 1.5 gib", "APP_STORE_SYNC_DELAY=1.5d", "APP_STORE_SHARE=.25",
		"APP_STORE_PAGES=1 : 2 : 3", "APP_NET_COUNT=3\n", "APP_NET_OPEN=Yes", "APP_NET_SEEDS=a:1, b:2,",
		"PATH=/bin", "APP_TOKEN=x", "APP_NETWORK=x", "malformed",
		// From Kubernetes, for the services app and app-net.
		"APP_SERVICE_HOST=127.0.0.1", "APP_PORT=tcp://127.0.0.1:80", "APP_PORT_80_TCP_ADDR=127.0.0.1",
		"APP_NET_SERVICE_HOST=127.0.0.1", "APP_NET_SERVICE_PORT_HTTP=80", "APP_NET_PORT=tcp://127.0.0.1:80", "APP_NET_PORT_80_TCP_PROTO=tcp",
	})
	want := sampleValue()
	want.Pools = nil
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v, want %+v", got, err, want)
	}
	for pair, want := range map[string]string{
		"APP_NET_TOKN=hunter2": "APP_NET_TOKN: unknown variable: the nearest is APP_NET_TOKEN",
		"APP_NET_PORT=80":      "APP_NET_PORT: unknown variable: the nearest is APP_NET_COUNT",
		"APP_POOL_PREFIX=a":    "APP_POOL_PREFIX: a [[pool]] can only be set in the file",
		"APP_NET_COUNT=":       `APP_NET_COUNT: net.count: "" is not a whole number`,
	} {
		if err := NewLoader(&got).Environ("APP", []string{pair}); err == nil || err.Error() != want {
			t.Errorf("%s gives %v, want %s", pair, err, want)
		}
	}
}

func TestNearestKnowsAWordLeftOut(t *testing.T) {
	known := []string{"cluster.seeds", "auth.open", "auth.cluster_secret", "auth.cluster_secret_file", "auth.write_token"}
	for name, want := range map[string]string{
		"cluster.secret": "auth.cluster_secret", "auth.token": "auth.write_token", "cluster.seed": "cluster.seeds",
	} {
		if got := nearest(name, known); got != want {
			t.Errorf("%s gives %s, want %s", name, got, want)
		}
	}
}

func TestOverrideErrors(t *testing.T) {
	var s sample
	err := NewLoader(&s).Override(map[string]string{"store.size": "big"})
	if e, ok := errors.AsType[*Error](err); !ok || e.Override() != "store.size" {
		t.Errorf("got %v, want an error about the override store.size", err)
	}
	err = NewLoader(&s).Override(map[string]string{"store.siz": "1"})
	if err == nil || !strings.Contains(err.Error(), "the nearest is store.size") {
		t.Errorf("got %v, want the nearest key", err)
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "1025": 1025, "2 gb": 2e9, "2\u00a0GB": 2e9, "1.5GiB": 3 << 29, "512Mi": 512 << 20, "64M": 64e6,
		"9223372036854775807": math.MaxInt64,
	} {
		if got, err := parseSize(text); err != nil || got != want {
			t.Errorf("%q gives %d, %v, want %d", text, got, err, want)
		}
		if got, err := parseSize(FormatSize(want)); err != nil || got != want {
			t.Errorf("%d is written %q, which gives %d, %v", want, FormatSize(want), got, err)
		}
	}
	for _, text := range []string{"", "-1", "-1GiB", "1,5GiB", "1,000", "1.000", "1.5B", "GiB", "1 gig", "8EiB", "50%", "1 000 MB", "1e3"} {
		if got, err := parseSize(text); err == nil {
			t.Errorf("%q is taken for %d", text, got)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "200ms": 200 * time.Millisecond, "200 ms": 200 * time.Millisecond, "1h30m": 90 * time.Minute,
		"7d": 7 * day, "1d 12h": 36 * time.Hour, "0.5d": 12 * time.Hour, "61.5s": 61500 * time.Millisecond,
	} {
		if got, err := parseDuration(text); err != nil || got != want {
			t.Errorf("%q gives %v, %v, want %v", text, got, err, want)
		}
		if got, err := parseDuration(formatDuration(want)); err != nil || got != want {
			t.Errorf("%v is written %q, which gives %v, %v", want, formatDuration(want), got, err)
		}
	}
	for _, text := range []string{"", "30", "1.5", "-1s", "1h30", "1 0s", "1M", "1month", "1,5s", "d", "106752d", "106751d24h"} {
		if got, err := parseDuration(text); err == nil {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}
