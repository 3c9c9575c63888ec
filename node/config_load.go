package node

import (
	"os"
	"time"

	"github.com/elcache/elcache/node/internal/cgroup"
	"github.com/elcache/elcache/node/internal/settings"
)

const defaultFailureTimeout = 3 * time.Second

// DefaultConfig returns the settings of a lone node on loopback. Its memory is
// 1 GiB, or half of the container's limit if that is less.
func DefaultConfig() Config { return defaultConfig(cgroup.Find(os.DirFS("/")).Limit()) }

// defaultConfig holds the defaults. elcache.toml repeats them, and a test compares the two.
func defaultConfig(memoryLimit int64) Config {
	return Config{
		Node: NodeConfig{
			Listen:    "127.0.0.1:7890",
			HTTP:      "127.0.0.1:8080",
			ELCATLS:   tlsOff,
			LogLevel:  "info",
			LogFormat: "text",
		},
		S3: S3Config{UploadTTL: 24 * time.Hour},
		Memory: MemoryConfig{
			Size:       max(minBudget, min(1<<30, memoryLimit/2)),
			Policy:     "arc",
			SLRUPages:  []int{1, 2, 3},
			DirtyShare: 0.3,
		},
		Disk: DiskConfig{
			Size:      10 << 30,
			Policy:    "auto",
			Write:     "back",
			SyncDelay: time.Second,
		},
		Cluster: ClusterConfig{
			Name:           "elcache",
			Replicas:       2,
			VirtualNodes:   150,
			Weight:         1,
			GossipInterval: 200 * time.Millisecond,
			FailureTimeout: defaultFailureTimeout,
			RepairRate:     100 << 20,
			ChunkHash:      "farm",
		},
		Limits: LimitsConfig{
			IdleTimeout:     10 * time.Minute,
			StallTimeout:    time.Minute,
			RequestTimeout:  30 * time.Second,
			ShutdownTimeout: 25 * time.Second,
		},
	}
}

// LoadConfig starts from DefaultConfig and applies, each over the last: the TOML
// file, unless that is ""; the ELCACHE_SECTION_KEY variables in environ, which
// is as os.Environ gives it; and overrides, which are keyed like "memory.size".
//
// It checks the result as Start does. An error names the setting and the file
// or variable that gave it, and never shows a secret. So that a command can name
// its flag, an error about an override has the method Override() string, which
// returns the override's key.
func LoadConfig(file string, environ []string, overrides map[string]string) (Config, error) {
	c := DefaultConfig()
	loader := settings.NewLoader(&c)
	if file != "" {
		if err := loader.File(file); err != nil {
			return Config{}, err
		}
	}
	if err := loader.Environ("ELCACHE", environ); err != nil {
		return Config{}, err
	}
	if err := loader.Override(overrides); err != nil {
		return Config{}, err
	}
	// In a Config built in code, a weight of 0 stands for the default. Someone who writes 0 in a
	// file expects a node without data, which does not exist, so here it is an error.
	var k checker
	k.weight(c.Cluster.Weight)
	if k.err != nil {
		return Config{}, loader.Attribute(k.err)
	}
	if _, err := c.complete(); err != nil {
		return Config{}, loader.Attribute(err)
	}
	return c, nil
}

// Describe returns the settings that a node started with c would run with, as
// TOML with the secrets hidden, or the reason why c is not valid.
func (c Config) Describe() (string, error) {
	c, err := c.resolve()
	if err != nil {
		return "", err
	}
	return settings.Format(c), nil
}
