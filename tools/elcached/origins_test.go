package main

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/elcache/elcache/node"
)

func TestOriginFlagMakesPools(t *testing.T) {
	file := filepath.Join(t.TempDir(), "elcache.toml")
	if err := os.WriteFile(file, []byte("pool = [{prefix = 'b/', replicas = 1}]"), 0o600); err != nil {
		t.Fatal(err)
	}
	got, _, err := execute(nil, "--config", file,
		"--origin", "s3://b", "--origin", "s3://c/year=2026/a%20b", "--origin", "web/=http://127.0.0.1:1/x?a=1,b=2")
	want := []node.PoolConfig{
		{Prefix: "b/", Origin: "s3://b/", Replicas: 1},
		{Prefix: "c/year=2026/a b/", Origin: "s3://c/year=2026/a%20b/"},
		{Prefix: "web/", Origin: "http://127.0.0.1:1/x?a=1,b=2"},
	}
	if err != nil || !reflect.DeepEqual(got.Pools, want) {
		t.Errorf("got %+v, %v, want %+v", got, err, want)
	}
	if _, out, err := execute(nil, "--origin", "s3://b", "--check"); err != nil || !strings.Contains(out, `ttl = "1m`) {
		t.Errorf("a bucket's ttl is not a minute: %v\n%s", err, out)
	}
}

func TestBadOriginFlags(t *testing.T) {
	for value, reason := range map[string]string{
		"http://u:hunter2@h/?a=1": "PREFIX=URL",
		"s3://":                   "PREFIX=URL",
		"a/=":                     "PREFIX=URL",
		"b/=s3://other":           "twice",
		"a/=ftp://u:hunter2@h":    "http://",
		"s3://u:hunter2@c":        "origin_access_key",
	} {
		_, _, err := execute(nil, "--check", "--origin", "s3://b", "--origin", value)
		if err == nil || !strings.Contains(err.Error(), reason) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want an error with %q and no password", value, err, reason)
		}
	}
}
