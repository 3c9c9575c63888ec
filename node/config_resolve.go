package node

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/elcache/elcache/node/internal/certs"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/settings"
)

// resolve checks c and returns it with nothing left to default: secrets are
// read from their files, and every pool has all of its settings. Resolving the
// result again changes nothing.
func (c Config) resolve() (Config, error) {
	c, invalid := c.complete()
	if invalid != nil {
		return Config{}, invalid
	}
	if err := c.readSecrets(); err != nil {
		return Config{}, err
	}
	if c.Node.TLSCert != "" {
		if _, err := certs.Load(c.certFiles()); err != nil {
			return Config{}, err
		}
	}
	if c.Logger == nil {
		c.Logger = c.Node.logger()
	}
	for _, p := range c.Pools {
		if p.Memory == 0 && p.Policy != c.Memory.Policy {
			c.Logger.Warn("a pool's policy has no effect without a memory budget of its own", "pool", p.Prefix, "policy", p.Policy)
		}
	}
	c.warnOfOpenPools()
	return c, nil
}

// complete fills in derived defaults and runs every check. LoadConfig calls it too, because only
// the loader knows which file or variable a bad value came from. It reads no secret's file: that
// may be a pipe, which can be read only once.
func (c Config) complete() (Config, *settings.Error) {
	var k checker
	for _, p := range []struct {
		key  string
		path *string
	}{
		{"node.socket", &c.Node.Socket},
		{"node.tls_cert", &c.Node.TLSCert},
		{"node.tls_key", &c.Node.TLSKey},
		{"node.access_log", &c.Node.AccessLog},
		{"cluster.tls_ca", &c.Cluster.TLSCA},
		{"disk.dir", &c.Disk.Dir},
	} {
		k.add(p.key, expandHome(p.path))
	}
	c.Node.ELCATLS = cmp.Or(c.Node.ELCATLS, tlsOff)
	lowerCase(&c.Node.ELCATLS, &c.Node.LogLevel, &c.Node.LogFormat, &c.Memory.Policy, &c.Disk.Policy, &c.Disk.Write, &c.Cluster.ChunkHash)
	if c.Disk.Dir == "" {
		if dir, err := os.UserCacheDir(); err == nil {
			c.Disk.Dir = filepath.Join(dir, "elcache")
		} else if c.Disk.Size > 0 {
			k.failf("disk.dir", "is empty, and there is no user cache directory (%w): set it, or set disk.size to 0", err)
		}
	}
	if c.Limits.Connections == 0 {
		c.Limits.Connections = 6000 + int(c.Memory.Size/(128<<10))
	}
	c.Cluster.Weight = cmp.Or(c.Cluster.Weight, 1)

	k.s3(c)
	k.node(c.Node)
	k.tls(c)
	k.memory(c.Memory)
	k.disk(c.Disk)
	k.cluster(c.Cluster)
	k.secrets(c.Auth.secrets())
	k.auth(c)
	k.limits(c.Limits)

	c.Pools = slices.Clone(c.Pools)
	for i := range c.Pools {
		p := &c.Pools[i]
		k.table = settings.TableName("pool", i, p.Prefix)
		k.add("origin_ca", expandHome(&p.OriginCA))
		lowerCase(&p.Policy, &p.Write)
		p.inherit(c)
		k.secrets(p.secrets())
		k.pool(c, i)
	}
	return c, k.err
}

// inherit fills in the settings that the pool leaves to the node or to a default.
func (p *PoolConfig) inherit(c Config) {
	// An insertion point of 0 is valid, so it cannot always mean "unset". A pool that names
	// its own policy keeps the 0.
	if p.Policy == "" {
		p.Policy = c.Memory.Policy
		p.LRUInsertionPoint = cmp.Or(p.LRUInsertionPoint, c.Memory.LRUInsertionPoint)
	}
	if len(p.SLRUPages) == 0 {
		p.SLRUPages = c.Memory.SLRUPages
	}
	p.Write = cmp.Or(p.Write, c.Disk.Write)
	if p.Origin != "" {
		p.OriginConcurrency = cmp.Or(p.OriginConcurrency, origin.DefaultConcurrency)
		p.OriginTimeout = cmp.Or(p.OriginTimeout, origin.DefaultTimeout)
	}
	if origin.IsS3(p.Origin) || p.OriginKind != "" {
		p.TTL = cmp.Or(p.TTL, origin.DefaultTTL)
	}
}

func lowerCase(choices ...*string) {
	for _, choice := range choices {
		*choice = strings.ToLower(*choice)
	}
}

// expandHome does for a leading ~ what a shell would have done.
func expandHome(path *string) error {
	if *path != "~" && !strings.HasPrefix(*path, "~/") {
		return nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return fmt.Errorf("starts with ~, but %w", err)
	}
	*path = filepath.Join(home, (*path)[1:])
	return nil
}
