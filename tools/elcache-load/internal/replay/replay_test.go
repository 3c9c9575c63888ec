package replay

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dgryski/go-farm"
)

// textbook is Belady's reference string. With three entries, LRU hits twice and
// the optimum five times.
const textbook = "1\n2\n3\n4\n1\n2\n5\n1\n2\n3\n4\n5\n"

func execute(stdin string, args ...string) (string, error) {
	var out strings.Builder
	cmd := Command()
	cmd.SetArgs(args)
	cmd.SetIn(strings.NewReader(stdin))
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	err := cmd.Execute()
	return out.String(), err
}

func gzipped(t *testing.T, s string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	if _, err := io.WriteString(z, s); errors.Join(err, z.Close()) != nil {
		t.Fatal("cannot compress")
	}
	return b.String()
}

func TestReadTrace(t *testing.T) {
	text := func(s string) uint64 { return farm.Fingerprint64([]byte(s)) }
	for input, want := range map[string][]uint64{
		"7":                            {7},
		"\ufeff1\r\n\r\n 0 \r\n":       {1, 0},
		"\xff\xfe1\x00\n\x002\x00":     {1, 2},
		gzipped(t, "\ufeff1\n2\n"):     {1, 2},
		"10 1536\n20\t 513\n":          {10, 11, 12, 20, 21},
		"007\n-1\n/a b\n5 x\n\xff\xff": {text("007"), text("-1"), text("/a b"), text("5 x"), text("\xff\xff")},
	} {
		if got, err := readTrace(strings.NewReader(input), false); err != nil || !slices.Equal(got.keys, want) {
			t.Errorf("%q gives %v and error %v, want %v", input, got, err, want)
		}
	}
}

func TestOneResult(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(path, []byte(gzipped(t, textbook)), 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := execute("", "--policy", "lru", "--entries", "3", "--json", path)
	want := `{ "hit_ratio": 0.1667, "policy": "lru", "entries": 3, "requests": 12, "hits": 2 }`
	if err != nil || strings.Join(strings.Fields(out), " ") != want {
		t.Errorf("got %s and error %v", out, err)
	}
	out, err = execute(textbook, "--policy", "arc", "--entries", "1000000000000", "-")
	if err != nil || out != "arc with 1000000000000 entries: 7 hits in 12 requests, 58.33%\n" {
		t.Errorf("got %s and error %v", out, err)
	}
}

func TestTable(t *testing.T) {
	out, err := execute("a\na\nb\na\n", "--entries", "1,2", "-")
	if want := `Hits in percent of 4 requests for 2 keys
   entries      arc      lru       2q     slru  tinylfu     auto  optimum
         1    25.00    25.00    25.00    25.00    25.00    25.00    25.00
         2    50.00    50.00    50.00    50.00    50.00    50.00    50.00
`; err != nil || out != want {
		t.Errorf("got error %v and\n%s", err, out)
	}
}

func tableOf(t *testing.T, trace string, args ...string) (results []result) {
	t.Helper()
	out, err := execute(trace, append(args, "--json", "-")...)
	if err := errors.Join(err, json.Unmarshal([]byte(out), &results)); err != nil {
		t.Fatal(err)
	}
	return results
}

func TestTableAsJSON(t *testing.T) {
	if r := tableOf(t, textbook, "--entries", "3"); len(r) != 7 || r[1].Hits != 2 || r[6] != (result{0.4167, "optimum", 3, 12, 5}) {
		t.Errorf("got %v", r)
	}
	if r := tableOf(t, "0 102400\n"); len(r) != 28 || r[0].Entries != 2 || r[27].Entries != 50 {
		t.Errorf("the default sizes for 200 keys give %v", r)
	}
}

func TestTraceWithSizes(t *testing.T) {
	// The hits are the second "a b" and the second 1. Then 3 displaces "a b", 2 never fits, and 1 changes.
	const trace = "a b 3000000000\n1 1000000000\na b\t3000000000\n1 1000000000\n3 2000000000\n2 6000000000\n2 6000000000\n1 7\na b 3000000000\n"
	out, err := execute(trace, "--policy", "lru", "--bytes", "5GB", "--json", "-")
	var got sizedResult
	if err := errors.Join(err, json.Unmarshal([]byte(out), &got)); err != nil {
		t.Fatal(err)
	}
	if want := (sizedResult{0.2222, 0.16, "lru", 5e9, 9, 2, 25e9 + 7, 4e9}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	out, err = execute("a 10\na 10\nb 60\n", "--bytes", "1KiB", "-")
	if want := "Hits in percent of 3 requests / of 80 B size arc lru 2q slru tinylfu auto 1.0 KiB" + strings.Repeat(" 33.33/12.50", 6); err != nil || strings.Join(strings.Fields(out), " ") != want {
		t.Errorf("got error %v and\n%s", err, out)
	}
}

// Key 1 is used twice, then has to outlast a scan.
func TestSettingsReachThePolicies(t *testing.T) {
	const trace = "1\n2\n1\n10 4096\n1\n"
	plain := tableOf(t, trace, "--entries", "4", "--slru-pages", "1")
	tuned := tableOf(t, trace, "--entries", "4", "--slru-pages", "1:1", "--lru-insertion-point", "0.5")
	for _, i := range []int{1, 3} {
		if plain[i].Hits != 1 || tuned[i].Hits != 2 {
			t.Errorf("plain %v, tuned %v", plain[i], tuned[i])
		}
	}
}

// best tries every choice of victim. The cache is a bit set of keys.
func best(keys []uint64, cache uint64, room int) (hits int) {
	if len(keys) == 0 {
		return 0
	}
	switch key := uint64(1) << keys[0]; {
	case cache&key != 0:
		return 1 + best(keys[1:], cache, room)
	case room > 0:
		return best(keys[1:], cache|key, room-1)
	default:
		for rest := cache; rest != 0; rest &= rest - 1 {
			hits = max(hits, best(keys[1:], cache&^(rest&-rest)|key, 0))
		}
		return hits
	}
}

func TestOptimumMatchesExhaustiveSearch(t *testing.T) {
	for seed := range uint64(200) {
		rng, keys := rand.New(rand.NewPCG(seed, 0)), make([]uint64, 14)
		for i := range keys {
			keys[i] = rng.Uint64N(6)
		}
		f, _ := newFuture(keys)
		entries := 1 + rng.IntN(4)
		if got, want := f.optimum(entries), best(keys, 0, entries); got != want {
			t.Errorf("seed %d: %d hits, want %d", seed, got, want)
		}
	}
}

func TestBadInput(t *testing.T) {
	compressed := gzipped(t, textbook)
	for _, c := range []struct{ args, stdin, want string }{
		{"--policy nope -", textbook, `unknown policy "nope"`},
		{"--entries 5,0 -", textbook, "--entries 0"},
		{"--slru-pages 1::2 -", textbook, `--slru-pages "1::2"`},
		{"--slru-pages 1:0 -", textbook, "proportion 0"},
		{"--lru-insertion-point 1 -", textbook, "insertion point 1"},
		{"--bytes 0 -", "a 1", `--bytes "0"`},
		{"--bytes lots -", "a 1", `--bytes "lots"`},
		{"--bytes 1 --entries 1 -", "a 1", "not both"},
		{"--bytes 1MiB -", "a 1\nb\n", "line 2: with --bytes a line is KEY BYTES"},
		{"--bytes 1MiB -", "17\n", "line 1: with --bytes a line is KEY BYTES"},
		{"--bytes 1MiB -", "a -1\n", "line 1: with --bytes a line is KEY BYTES"},
		{"--bytes 1MiB -", strings.Repeat("a 1125899906842624\n", 8192), "line 8192: the sizes add up"},
		{"no-such-trace", "", "no-such-trace"},
		{".", "", "is a directory"},
		{"-", "\n\n", "standard input: the trace has no requests"},
		{"-", "1\n2 0\n", "line 2: an extent of 0 bytes"},
		{"-", "1 18446744073709551615\n", "line 1: the trace has more than"},
		{"-", "1\na\x00b\n", "line 2: not text"},
		{"-", "1\n" + strings.Repeat("k", maxLine+1), "line 2 is longer than 64 KiB"},
		{"-", compressed[:4], "gzip header"},
		{"-", compressed[:len(compressed)-4], "unexpected EOF"},
	} {
		if out, err := execute(c.stdin, strings.Fields(c.args)...); out != "" || err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got output %q and error %v, want %s", c.args, out, err, c.want)
		}
	}
}

func TestInterruptGivesNoResult(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	silent, w := io.Pipe()
	defer func() { _ = w.Close() }() // never fails
	if _, err := loadUntil(ctx, "-", silent, false); !errors.Is(err, context.Canceled) {
		t.Errorf("reading gave error %v", err)
	}
	if err := new(options).table(ctx, io.Discard, []uint64{1}); !errors.Is(err, context.Canceled) {
		t.Errorf("replaying gave error %v", err)
	}
}

func FuzzLine(f *testing.F) {
	for _, seed := range []string{"7", "007", "8 1024", "8\t0", " key \r", "\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		if _, count, err := parseLine(line); err == nil && (count == 0) != (len(bytes.TrimSpace(line)) == 0) {
			t.Fatalf("%q stands for %d requests", line, count)
		}
	})
}
