package node

import (
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"math"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/settings"
)

func configFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func resolvedConfig(t *testing.T, text string) Config {
	t.Helper()
	c, err := LoadConfig(configFile(t, "elcache.toml", text), nil, nil)
	if err == nil {
		c, err = c.resolve()
	}
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func shippedText(t testing.TB, path string) string {
	t.Helper()
	text, err := settings.ReadText(filepath.Join("..", path))
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// shippedWithPool returns elcache.toml with its example of a pool switched on.
func shippedWithPool(t testing.TB) string {
	head, pool, _ := strings.Cut(shippedText(t, "elcache.toml"), "# [[pool]]")
	return head + "[[pool]]" + strings.ReplaceAll(pool, "\n# ", "\n")
}

func TestConfigFileHoldsTheDefaults(t *testing.T) {
	var got Config
	if err := settings.NewLoader(&got).File("../elcache.toml"); err != nil {
		t.Fatal(err)
	}
	if want := defaultConfig(math.MaxInt64); !reflect.DeepEqual(got, want) {
		t.Errorf("elcache.toml holds\n%+v\nbut the defaults are\n%+v", got, want)
	}
}

func TestConfigIsDocumentedInFull(t *testing.T) {
	file, manual := shippedWithPool(t), shippedText(t, "docs/reference/configuration.md")
	described, err := resolvedConfig(t, file).Describe()
	if err != nil {
		t.Fatal(err)
	}
	keys := func(text string) []string { return regexp.MustCompile(`(?m)^(\w+ =|\[.*\])`).FindAllString(text, -1) }
	if got, want := keys(file), keys(described); !slices.Equal(got, want) {
		t.Errorf("elcache.toml has\n%v\nbut the settings are\n%v", got, want)
	}
	for _, key := range keys(described) {
		key = "`" + strings.TrimSuffix(key, " =") + "`"
		if !strings.Contains(manual, key) {
			t.Errorf("docs/reference/configuration.md leaves out %s", key)
		}
	}
}

func TestConfigDefaultMemoryFollowsTheContainer(t *testing.T) {
	for limit, want := range map[int64]int64{math.MaxInt64: 1 << 30, 2 << 30: 1 << 30, 512 << 20: 256 << 20, 1 << 20: 1 << 20} {
		if got := defaultConfig(limit).Memory.Size; got != want {
			t.Errorf("under a limit of %d the default is %d, want %d", limit, got, want)
		}
	}
}

func TestConfigPrecedence(t *testing.T) {
	file := configFile(t, "elcache.toml", "[memory]\nsize = '8MiB'\npolicy = 'lru'\n[disk]\nsize = '2 gb'\n")
	environ := []string{"ELCACHE_MEMORY_SIZE=16MiB", "ELCACHE_MEMORY_POLICY=2q", "ELCACHE_ADDR=x", "ELCACHE_PORT=tcp://127.0.0.1:7890"}
	got, err := LoadConfig(file, environ, map[string]string{"memory.size": "1.5GiB", "node.http": ""})
	if err != nil {
		t.Fatal(err)
	}
	want := DefaultConfig()
	want.Memory.Size, want.Memory.Policy, want.Disk.Size, want.Node.HTTP = 3<<29, "2q", 2e9, ""
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v\nwant\n%+v", got, want)
	}
}

func TestConfigResolveFillsIn(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("XDG_CACHE_HOME", "")
	c := resolvedConfig(t, `
		node = {socket = "~/s", log_level = "WARN"}
		memory = {size = "64MiB", policy = "lru", lru_insertion_point = 0.5, slru_pages = "2:1"}
		disk = {write = "through"}
		pool = [{prefix = "a/"}, {prefix = "b/", policy = "LRU", write = "Memory", origin = "http://127.0.0.1:9000/b"}]`)
	want := []PoolConfig{
		{Prefix: "a/", Policy: "lru", LRUInsertionPoint: 0.5, SLRUPages: []int{2, 1}, Write: "through"},
		{
			Prefix: "b/", Policy: "lru", SLRUPages: []int{2, 1}, Write: "memory",
			Origin: "http://127.0.0.1:9000/b", OriginConcurrency: 16, OriginTimeout: 10 * time.Second,
		},
	}
	if !reflect.DeepEqual(c.Pools, want) {
		t.Errorf("the pools are\n%+v\nwant\n%+v", c.Pools, want)
	}
	if !strings.HasPrefix(c.Disk.Dir, home) || filepath.Base(c.Disk.Dir) != "elcache" || c.Node.Socket != home+"/s" {
		t.Errorf("the directory is %q and the socket %q, with the home %q", c.Disk.Dir, c.Node.Socket, home)
	}
	if c.Limits.Connections != 6512 {
		t.Errorf("%d connections, want 6512", c.Limits.Connections)
	}
	if c.Logger.Enabled(t.Context(), slog.LevelInfo) || !c.Logger.Enabled(t.Context(), slog.LevelWarn) {
		t.Error("the logger's level is not warn")
	}
	if again, err := c.resolve(); err != nil || !reflect.DeepEqual(again, c) {
		t.Errorf("resolving again gives %+v, %v", again, err)
	}
}

func TestConfigWeight(t *testing.T) {
	c, err := LoadConfig("", []string{"ELCACHE_CLUSTER_WEIGHT=2.5"}, nil)
	if err != nil || c.Cluster.Weight != 2.5 {
		t.Fatalf("the variable gives %v, %v", c.Cluster.Weight, err)
	}
	c.Cluster.Weight = 0 // as a program that fills in ClusterConfig without it
	c, err = c.resolve()
	if err != nil || c.Cluster.Weight != 1 {
		t.Errorf("no weight resolves to %v, %v, want 1", c.Cluster.Weight, err)
	}
}

func TestConfigResolveLeavesTheCallersPools(t *testing.T) {
	c := DefaultConfig()
	c.Pools = []PoolConfig{{Prefix: "a/"}}
	if _, err := c.resolve(); err != nil || c.Pools[0].Policy != "" {
		t.Errorf("the pool is now %+v, and the error %v", c.Pools[0], err)
	}
}

func TestConfigWarnsOfAPolicyWithoutABudget(t *testing.T) {
	var log strings.Builder
	c := DefaultConfig()
	c.Logger = slog.New(slog.NewTextHandler(&log, nil))
	c.Pools = []PoolConfig{{Prefix: "a/"}, {Prefix: "b/", Policy: "2q"}, {Prefix: "c/", Policy: "2q", Memory: 1 << 20}}
	if _, err := c.resolve(); err != nil || strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "pool=b/") {
		t.Errorf("got %v and the log:\n%s", err, &log)
	}
}

func TestConfigWithoutACacheDirectory(t *testing.T) {
	t.Setenv("HOME", "")
	t.Setenv("XDG_CACHE_HOME", "")
	if _, err := DefaultConfig().resolve(); err == nil || !strings.HasPrefix(err.Error(), "disk.dir: ") {
		t.Errorf("got %v, want an error about disk.dir", err)
	}
	resolvedConfig(t, "disk.size = 0")
	resolvedConfig(t, "disk.dir = 'data'")
}

func TestConfigSecretFiles(t *testing.T) {
	c := DefaultConfig()
	c.Auth = AuthConfig{
		ClusterSecretFile: configFile(t, "secret", "two\r\nlines\r\n"),
		WriteTokenFile:    configFile(t, "write", "\xff\xfew\x00\r\x00\n\x00"),
		ReadTokenFile:     configFile(t, "read", "\ufeff r\n"),
	}
	got, err := c.resolve()
	if want := (AuthConfig{ClusterSecret: "two\nlines", WriteToken: "w", ReadToken: "r"}); err != nil || !reflect.DeepEqual(got.Auth, want) {
		t.Errorf("got %+v, %v, want %+v", got.Auth, err, want)
	}
	for text, want := range map[string]string{"\n": "is empty", "hunter2\x01hunter2": "control character", "hunter2\xff": "not Unicode"} {
		c.Auth = AuthConfig{WriteTokenFile: configFile(t, "write", text)}
		_, err := c.resolve()
		checkConfigError(t, err, "auth.write_token_file: "+c.Auth.WriteTokenFile, want)
	}
}

func TestConfigCertificates(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	c := DefaultConfig()
	c.Node.TLSCert = configFile(t, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
	c.Node.TLSKey = configFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	c.Pools = []PoolConfig{{Prefix: "a/", Origin: server.URL, OriginCA: c.Node.TLSCert}}
	if _, err := c.resolve(); err != nil {
		t.Fatal(err)
	}
	c.Node.TLSCert = c.Node.TLSKey
	_, err = c.resolve()
	checkConfigError(t, err, "node.tls_cert", c.Node.TLSKey)
	c.Pools[0].OriginCA = c.Node.TLSKey
	_, err = c.resolve()
	checkConfigError(t, err, `pool "a/": origin_ca`, "no PEM certificate")
}

func TestConfigDescribeHidesSecrets(t *testing.T) {
	text, err := resolvedConfig(t, `
		auth = {cluster_secret = "hunter2", write_token = "hunter2", read_token = "hunter2"}
		[[pool]]
		prefix = "a/"
		origin = "https://hunter2:hunter2@127.0.0.1/bucket/?sig=hunter2"
		origin_headers = {Authorization = "hunter2"}`).Describe()
	if err != nil || strings.Contains(text, "hunter2") || !strings.Contains(text, `"https://HIDDEN@127.0.0.1/bucket/?HIDDEN"`) {
		t.Errorf("got %v and\n%s", err, text)
	}
}

// FuzzLoadConfig checks that a file is either refused by name, or described by
// a text that loads as the same settings.
func FuzzLoadConfig(f *testing.F) {
	// Without its comments, which the fuzzer would spend its time on.
	f.Add(regexp.MustCompile(`(?m)^#.*\n`).ReplaceAllString(shippedWithPool(f), ""), "ELCACHE_CLUSTER_SEEDS=127.0.0.1:1, 127.0.0.1:2")
	f.Add("\xff\xfe[\x00n\x00o\x00d\x00e\x00]\x00", "ELCACHE_DISK_SYNC_DELAY=1d 2h")
	f.Add("pool = [{prefix = \"\\u0007\", ttl = '1.5d', slru_pages = [1, 2], memory = 2e6}]", "ELCACHE_MEMORY_SIZ=1")
	f.Add("[auth]\r\nwrite_token = abc", "")
	path := configFile(f, "fuzz.toml", "")
	f.Fuzz(func(t *testing.T, text, variable string) {
		load := func(text string, environ ...string) (Config, error) {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			// Not LoadConfig, which would open any path that the input names.
			c := defaultConfig(math.MaxInt64)
			loader := settings.NewLoader(&c)
			if err := loader.File(path); err != nil {
				if !strings.HasPrefix(err.Error(), path) {
					t.Fatalf("the error does not name the file: %v", err)
				}
				return c, err
			}
			return c, loader.Environ("ELCACHE", environ)
		}
		c, err := load(text, strings.ToValidUTF8(variable, ""))
		if err != nil {
			return
		}
		for i := range c.Pools {
			c.Pools[i].OriginCA = ""
		}
		c, fault := c.complete()
		if fault != nil {
			return
		}
		described := settings.Format(c)
		again, err := load(described)
		if err != nil || settings.Format(again) != described {
			t.Fatalf("this loads with the error %v:\n%s\nas:\n%s", err, described, settings.Format(again))
		}
	})
}
