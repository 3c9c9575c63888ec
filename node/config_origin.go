package node

import (
	"maps"
	"slices"
	"strings"

	"github.com/elcache/elcache/node/internal/origin"
)

func (p PoolConfig) s3Options() origin.S3Options {
	return origin.S3Options{Endpoint: p.OriginEndpoint, Region: p.OriginRegion, AccessKey: p.OriginAccessKey, SecretKey: p.OriginSecretKey}
}

// bucketOrigin checks the settings that only an s3:// origin has.
func (k *checker) bucketOrigin(c Config, p PoolConfig) {
	hasSecret := p.OriginSecretKey != "" || p.OriginSecretKeyFile != ""
	if !origin.IsS3(p.Origin) {
		if p.s3Options() != (origin.S3Options{}) || hasSecret || p.OriginWrites {
			k.failf("origin", "must be like s3://bucket/path/ for origin_endpoint, origin_region, origin_access_key, origin_secret_key or origin_writes")
		}
		return
	}
	if p.OriginEndpoint != "" {
		k.add("origin_endpoint", origin.CheckEndpoint(p.OriginEndpoint))
	}
	if p.OriginRegion != "" {
		k.add("origin_region", origin.CheckRegion(p.OriginRegion))
	}
	switch {
	case p.OriginAccessKey != "" && !hasSecret:
		k.failf("origin_access_key", "needs origin_secret_key")
	case p.OriginAccessKey == "" && hasSecret:
		k.failf("origin_secret_key", "needs origin_access_key")
	case strings.ContainsFunc(p.OriginAccessKey, func(r rune) bool { return r <= ' ' || r > '~' }):
		k.failf("origin_access_key", "holds a space, or a character that HTTP cannot carry")
	}
	if slices.ContainsFunc(slices.Collect(maps.Keys(p.OriginHeaders)), func(name string) bool { return strings.EqualFold(name, "Authorization") }) {
		k.failf("origin_headers", "has Authorization, which the node sets itself for an s3:// origin")
	}
	for _, address := range c.listenAddresses() {
		if address != "" && !c.Auth.Open && !c.readRestricted(p) && !k.address("origin", address).loopback() {
			k.failf("origin", "would be public, since %s is not a loopback address: set auth.read_token or the pool's read_token, "+
				"or set auth.open = true to let anyone who can reach it read the bucket", address)
		}
	}
}

func (k *checker) originKind(p PoolConfig) {
	switch {
	case p.OriginKind == "":
	case p.OriginKind != origin.KindHuggingFace:
		k.failf("origin_kind", "is %q, but must be %q or empty", p.OriginKind, origin.KindHuggingFace)
	case p.Origin == "" || origin.IsS3(p.Origin):
		k.failf("origin_kind", "needs the hub's address as origin, like https://huggingface.co")
	case !strings.HasSuffix(p.Prefix, "/"):
		k.failf("origin_kind", "needs a prefix that ends in a slash, since clients add one to their endpoint")
	}
}

// listenAddresses returns the address of each port, or "" for one that is off.
func (c Config) listenAddresses() []string { return []string{c.Node.Listen, c.Node.HTTP, c.S3.Listen} }
