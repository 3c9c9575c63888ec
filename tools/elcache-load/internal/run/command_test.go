package run

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/elcache/elcache/tools/elcache-load/internal/driver"
)

func execute(t *testing.T, args string) (string, error) {
	t.Helper()
	var out strings.Builder
	cmd := Command()
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetOut(&out)
	cmd.SetArgs(strings.Fields(args))
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

// answering returns the flags for an HTTP server that always says the same.
func answering(t *testing.T, status int, body string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, body, status) }))
	t.Cleanup(server.Close)
	return "--protocol http --addr " + server.Listener.Addr().String()
}

func TestReports(t *testing.T) {
	flags := answering(t, http.StatusNotFound, "")
	if out, err := execute(t, flags+" -n 1200"); err != nil || !strings.Contains(out, "0 hits, 1,200 misses") || !strings.Contains(out, "p99.9") {
		t.Errorf("%v:\n%s", err, out)
	}
	var r driver.Result
	out, err := execute(t, flags+" -n 10 --json")
	if err != nil || json.Unmarshal([]byte(out), &r) != nil || r.Misses != 10 || r.OpsPerSecond <= 0 {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestWrongBytesFailTheRunAfterItsReport(t *testing.T) {
	out, err := execute(t, answering(t, http.StatusOK, strings.Repeat("x", 127))+" -n 5")
	if !errors.Is(err, driver.ErrWrong) || !strings.Contains(out, "5 wrong replies") {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestErrorsNameTheirCause(t *testing.T) {
	flags := answering(t, http.StatusServiceUnavailable, "")
	for args, want := range map[string]string{
		"":                               "503",
		"--prefill -k 3":                 "prefill: 3 errors",
		"--protocol redis":               "does the server speak this protocol",
		"--protocol smtp":                "unknown protocol",
		"--protocol memcached --range 1": "cannot read a range",
		"--protocol memcached --token t": "takes no token",
		"--size 3":                       "--size",
		"--range far":                    "--range",
		"--reads 1.5":                    "share of reads",
		"--reads NaN":                    "share of reads",
		"--keys 0":                       "number of keys",
		"--depth 1025":                   "depth",
		"--connections 0":                "connections",
		"--threads 9":                    "threads",
		"--rate -1":                      "rate",
		"--distribution pareto":          "pareto",
		"--distribution zipf --skew 0":   "skew",
		"--prefix a?b":                   "prefix",
		"--count 0 --duration 0":         "duration",
		"--timeout 0":                    "timeout",
	} {
		if _, err := execute(t, flags+" -n 5 "+args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q in it", args, err, want)
		}
	}
}
