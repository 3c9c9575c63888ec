package main

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/elcache/elcache/node"
)

const originUsage = "read a pool through from an origin, as `PREFIX=URL`, or s3://BUCKET for BUCKET/=s3://BUCKET/; may be repeated"

// addOrigins applies the values of --origin. A pool that cfg has already keeps its other
// settings. No error repeats a URL, which may hold credentials.
func addOrigins(cfg *node.Config, values []string) error {
	var given []string
	for _, value := range values {
		prefix, origin, err := parseOrigin(value)
		if err != nil {
			return fmt.Errorf("--origin: %w", err)
		}
		if slices.Contains(given, prefix) {
			return fmt.Errorf("--origin: the prefix %q is given twice", prefix)
		}
		given = append(given, prefix)
		i := slices.IndexFunc(cfg.Pools, func(p node.PoolConfig) bool { return p.Prefix == prefix })
		if i < 0 {
			i, cfg.Pools = len(cfg.Pools), append(cfg.Pools, node.PoolConfig{Prefix: prefix})
		}
		cfg.Pools[i].Origin = origin
	}
	return nil
}

func parseOrigin(value string) (prefix, origin string, _ error) {
	errForm := errors.New("write PREFIX=URL, as in models/=https://store.example/models/, or s3://BUCKET")
	if strings.HasPrefix(strings.ToLower(value), "s3://") {
		u, err := url.Parse(value)
		if err != nil || u.Host == "" {
			return "", "", errForm
		}
		return u.Host + strings.TrimSuffix(u.Path, "/") + "/", strings.TrimSuffix(value, "/") + "/", nil
	}
	prefix, origin, _ = strings.Cut(value, "=")
	if prefix == "" || origin == "" || strings.Contains(prefix, "://") {
		return "", "", errForm
	}
	return prefix, origin, nil
}
