package node

import (
	"math"
	"strings"
	"testing"
	"time"
)

// checkConfigError wants err to hold each of parts, and not the tests' secret.
func checkConfigError(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("the error lacks %q: %v", part, err)
		}
	}
	if strings.Contains(err.Error(), "hunter2") {
		t.Errorf("the error shows a secret: %v", err)
	}
}

func TestConfigRefusals(t *testing.T) {
	for _, c := range []struct{ text, key, reason string }{
		{`node.listen = "7890"`, "node.listen", "not a host:port"},
		{`node.listen = ""`, "node.listen", "not a host:port"},
		{`node.http = "http://127.0.0.1:8080"`, "node.http", "not a host:port"},
		{`node.http = "127.0.0.1:65536"`, "node.http", "not a host:port"},
		{`node.http = "127.0.0.1:7890"`, "node.http", "its own port"},
		{`node.advertise = "0.0.0.0:7890"`, "node.advertise", "wildcard"},
		{`node.advertise = "[::]:7890"`, "node.advertise", "wildcard"},
		{`node.advertise = ":7890"`, "node.advertise", "wildcard"},
		{`node.advertise = "a:0"`, "node.advertise", "port 0"},
		{`node.socket = "` + strings.Repeat("s", 108) + `"`, "node.socket", "108 bytes"},
		{`node.shards = -1`, "node.shards", "out of range"},
		{`node.tls_cert = "a"`, "node.tls_cert", "needs node.tls_key"},
		{`node.tls_key = "a"`, "node.tls_key", "needs node.tls_cert"},
		{`node = {tls_cert = "a", tls_key = "b", http = ""}`, "node.tls_cert", "needs node.http"},
		{`node = {tls_cert = "a", tls_key = "b"}`, "node.tls_cert", "no such file"},
		{`node.log_level = "loud"`, "node.log_level", "debug, info, warn, error"},
		{`node.log_format = "xml"`, "node.log_format", "text, json"},

		{`memory.size = 512`, "memory.size", "512B is too small"},
		{`memory.size = -1`, "memory.size", "negative"},
		{`memory.sise = "1GiB"`, "memory.sise", "the nearest is memory.size"},
		{`memory.policy = "nope"`, "memory.policy", `unknown policy "nope"`},
		{`memory.lru_insertion_point = 1`, "memory.lru_insertion_point", "out of range"},
		{`memory.slru_pages = "1:0"`, "memory.slru_pages", "out of range"},
		{`memory.dirty_share = 30`, "memory.dirty_share", "out of range"},
		{`disk.size = "1MB"`, "disk.size", "too small"},
		{`disk.write = "around"`, "disk.write", "unknown write mode"},
		{`disk = {size = 0, write = "through"}`, "disk.write", "needs a disk tier"},
		{`disk.sync_delay = 30`, "disk.sync_delay", "no unit"},
		{`disk.sync_delay = "0s"`, "disk.sync_delay", "out of range"},

		{`cluster.name = ""`, "cluster.name", "1 to 255"},
		{`cluster.seeds = ["a"]`, "cluster.seeds", "not a host:port"},
		{`cluster.replicas = 0`, "cluster.replicas", "1 to 16"},
		{`cluster.replicas = 17`, "cluster.replicas", "1 to 16"},
		{`cluster.virtual_nodes = 4097`, "cluster.virtual_nodes", "1 to 4096"},
		{`cluster.weight = 0`, "cluster.weight", "0.01 to 100"},
		{`cluster.weight = 0.009`, "cluster.weight", "0.01 to 100"},
		{`cluster.weight = 100.5`, "cluster.weight", "0.01 to 100"},
		{`cluster.weight = inf`, "cluster.weight", "0.01 to 100"},
		{`cluster.weight = nan`, "cluster.weight", "not a number"},
		{`cluster.weight = "1,5"`, "cluster.weight", "not a number"},
		{`cluster.failure_timeout = "999ms"`, "cluster.failure_timeout", "cluster.gossip_interval"},
		{`cluster.gossip_interval = "1s"`, "cluster.gossip_interval", "cluster.failure_timeout"},
		{`cluster.repair_rate = 0`, "cluster.repair_rate", "above 0"},
		{`cluster.chunk_hash = "md5"`, "cluster.chunk_hash", "farm, blake3"},
		{`limits.connections = -1`, "limits.connections", "negative"},
		{`limits.stall_timeout = 0`, "limits.stall_timeout", "out of range"},

		{`node.listen = "0.0.0.0:7890"`, "node.listen", "set auth.write_token, or set auth.open"},
		{`node.http = ":8080"`, "node.http", "not a loopback address"},
		{`s3.listen = ":9000"`, "s3.listen", "not a loopback address"},
		{`s3.listen = "9000"`, "s3.listen", "not a host:port"},
		{`s3.listen = "127.0.0.1:8080"`, "s3.listen", "needs its own port"},
		{"s3.listen = ':9000'\nauth.write_token = 'w'\npool = [{prefix = 'a', origin = 's3://b'}]", `pool "a": origin`, "would be public"},
		{`node.http = "localhost.example:8080"`, "node.http", "not a loopback address"},
		{"node.listen = ':1'\ncluster.seeds = ['a:1']", "node.listen", "auth.write_token and auth.cluster_secret"},
		{"node.listen = ':1'\nauth.cluster_secret = 'hunter2'", "node.listen", "auth.write_token"},
		{`auth = {read_token = "hunter2", open = true}`, "auth.read_token", "needs auth.write_token"},
		{`auth.read_token_file = "config.go"`, "auth.read_token_file", "needs auth.write_token"},
		{"cluster.seeds = ['a:1']\nauth = {write_token = 'hunter2', open = true}", "cluster.seeds", "needs auth.cluster_secret"},
		{`auth = {write_token = "hunter2", write_token_file = "a"}`, "auth.write_token_file", "only one"},
		{`auth.write_token_file = "hunter2"`, "auth.write_token_file", "no such file"},
		{`auth.write_token_file = "."`, "auth.write_token_file", "is a directory"},
		{`auth.write_token = "hunter2\n"`, "auth.write_token", "line break"},
		{`auth.hosts = ["cache:8080"]`, "auth.hosts", "not a host name"},

		{`pool = [{prefix = "a"}, {memory = "1MiB"}]`, "pool number 2: prefix", "required"},
		{`pool = [{prefix = "a"}, {prefix = "b"}, {prefix = "a"}]`, `pool "a": prefix`, "number 1 and 3"},
		{"memory.size = '8MiB'\npool = [{prefix = 'a', memory = '5MiB'}, {prefix = 'b', memory = '4MiB'}]", `pool "b": memory`, "3MiB is left"},
		{`pool = [{prefix = "a", disk = "1GiB"}, {prefix = "b", disk = 9223372036854775807}]`, `pool "b": disk`, "exceed disk.size"},
		{`pool = [{prefix = "a", memory = 256}]`, `pool "a": memory`, "too small"},
		{`pool = [{prefix = "a", disk = 256}]`, `pool "a": disk`, "too small"},
		{"pool = [{prefix = 'a', borrow = true}]", `pool "a": borrow`, "needs a memory or disk budget"},
		{"disk.size = 0\npool = [{prefix = 'a', disk = '1GiB'}]", `pool "a": disk`, "needs a disk tier"},
		{"disk.size = 0\npool = [{prefix = 'a', write = 'through'}]", `pool "a": write`, "needs a disk tier"},
		{`pool = [{prefix = "a", policy = "nope"}]`, `pool "a": policy`, "unknown policy"},
		{"[[pool]]\nprefix = 'a'\nttl = 60\n[[pool]]\nprefix = 'b'\nttl = '1h'", `pool "a": ttl`, "no unit"},
		{`pool = [{prefix = "a", origin_timeout = "1s"}]`, `pool "a": origin`, "missing"},
		{`pool = [{prefix = "a", origin = "ftp://u:hunter2@h"}]`, `pool "a": origin`, "http://"},
		{`pool = [{prefix = "a", origin = "s3://u:hunter2@bucket"}]`, `pool "a": origin`, "origin_access_key"},
		{`pool = [{prefix = "a", origin = "s3://host:9000/bucket"}]`, `pool "a": origin`, "origin_endpoint"},
		{`pool = [{prefix = "a", origin = "s3://b/x/../y"}]`, `pool "a": origin`, "segment"},
		{`pool = [{prefix = "a", origin = "http://h", origin_writes = true}]`, `pool "a": origin`, "s3://bucket/path/"},
		{`pool = [{prefix = "a", origin = "s3://b", origin_endpoint = "h:9000"}]`, `pool "a": origin_endpoint`, "http://"},
		{`pool = [{prefix = "a", origin = "s3://b", origin_endpoint = "http://u:hunter2@h"}]`, `pool "a": origin_endpoint`, "no user"},
		{`pool = [{prefix = "a", origin = "s3://b", origin_region = "x.example/"}]`, `pool "a": origin_region`, "eu-west-1"},
		{`pool = [{prefix = "a", origin = "s3://b", origin_access_key = "k"}]`, `pool "a": origin_access_key`, "needs origin_secret_key"},
		{`pool = [{prefix = "a", origin = "s3://b", origin_secret_key = "hunter2"}]`, `pool "a": origin_secret_key`, "needs origin_access_key"},
		{`pool = [{prefix = "a", origin = "s3://b", origin_headers = {authorization = "hunter2"}}]`, `pool "a": origin_headers`, "Authorization"},
		{"node.http = ':8080'\nauth.write_token = 'w'\npool = [{prefix = 'a', origin = 's3://b'}]", `pool "a": origin`, "would be public"},
		{`pool = [{prefix = "a", origin = "http://u:hunter2/x@h"}]`, `pool "a": origin`, "not a valid URL"},
		{`pool = [{prefix = "a", origin = "http://h", origin_headers = {Range = "hunter2"}}]`, `pool "a": origin_headers`, "Range"},
		{`pool = [{prefix = "a", origin = "http://h", origin_concurrency = -1}]`, `pool "a": origin_concurrency`, "out of range"},
		{`pool = [{prefix = "a", replicas = 3}]`, `pool "a": replicas`, "1 to cluster.replicas, which is 2"},
	} {
		t.Run(c.key, func(t *testing.T) {
			file := configFile(t, "elcache.toml", c.text)
			_, err := LoadConfig(file, nil, nil)
			checkConfigError(t, err, file+": "+c.key+": ", c.reason)
		})
	}
}

func TestConfigEdgesThatAreAllowed(t *testing.T) {
	for _, text := range []string{
		"",
		"cluster.weight = 0.01",
		"node.http = ':8080'\nauth.write_token = 'w'\npool = [{prefix = 'a', origin = 's3://b', read_token = 'r'}]",
		"node.http = ':8080'\nauth.open = true\npool = [{prefix = 'a', origin = 's3://b'}]",
		"cluster.weight = 100",
		`node = {listen = "127.0.0.1:0", http = "127.0.0.1:0"}`,
		`node = {listen = "[::1]:7890", http = "LocalHost:8080"}`,
		"node.listen = ':7890'\nauth.open = true\ncluster.seeds = ['a:1']",
		"node.listen = '0.0.0.0:7890'\nauth.write_token = 'w'",
		"node.listen = '[::]:7890'\ncluster.seeds = ['cache_1:1']\nauth = {write_token_file = '../go.mod', cluster_secret = 's'}",
		`cluster = {seeds = ["127.0.0.1:1"], failure_timeout = "1s", replicas = 16, virtual_nodes = 4096}`,
		"memory.size = '2MiB'\ndisk.size = '1MiB'\npool = [{prefix = 'a', memory = '1MiB'}, {prefix = 'ab', memory = '1MiB', disk = '1MiB'}]",
	} {
		if _, err := LoadConfig(configFile(t, "elcache.toml", text), nil, nil); err != nil {
			t.Errorf("%s\nis refused: %v", text, err)
		}
	}
}

func TestConfigErrorsNameTheWinningSource(t *testing.T) {
	file := configFile(t, "elcache.toml", "cluster.replicas = 20")
	_, err := LoadConfig(file, []string{"ELCACHE_CLUSTER_REPLICAS=30"}, nil)
	checkConfigError(t, err, "ELCACHE_CLUSTER_REPLICAS: cluster.replicas: 30 ")
	if _, err := LoadConfig(file, nil, map[string]string{"cluster.replicas": "3"}); err != nil {
		t.Errorf("a value that was overridden is still refused: %v", err)
	}
	_, err = LoadConfig(file+".missing", nil, nil)
	checkConfigError(t, err, file+".missing", "no such file")
}

func TestConfigBuiltInCodeIsChecked(t *testing.T) {
	for key, change := range map[string]func(*Config){
		"node.listen":        func(c *Config) { *c = Config{Disk: DiskConfig{Dir: "d"}} },
		"disk.size":          func(c *Config) { c.Disk.Size = -1 },
		"disk.daily_writes":  func(c *Config) { c.Disk.DailyWrites = -1 },
		"memory.dirty_share": func(c *Config) { c.Memory.DirtyShare = math.NaN() },
		"cluster.weight":     func(c *Config) { c.Cluster.Weight = math.NaN() },
		`pool "a": memory`:   func(c *Config) { c.Pools = []PoolConfig{{Prefix: "a", Memory: -1}} },
		`pool "a": ttl`:      func(c *Config) { c.Pools = []PoolConfig{{Prefix: "a", TTL: -time.Second}} },
	} {
		c := DefaultConfig()
		change(&c)
		_, err := c.resolve()
		checkConfigError(t, err, key+": ")
	}
}
