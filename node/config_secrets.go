package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/settings"
)

// secretSetting is a secret and the setting that names a file for it instead.
type secretSetting struct {
	key         string
	value, file *string
	token       bool // each of its lines travels in an HTTP header
}

func (a *AuthConfig) secrets() []secretSetting {
	return []secretSetting{
		{"auth.cluster_secret", &a.ClusterSecret, &a.ClusterSecretFile, false},
		{"auth.write_token", &a.WriteToken, &a.WriteTokenFile, true},
		{"auth.read_token", &a.ReadToken, &a.ReadTokenFile, true},
	}
}

func (p *PoolConfig) secrets() []secretSetting {
	return []secretSetting{
		{"write_token", &p.WriteToken, &p.WriteTokenFile, true},
		{"read_token", &p.ReadToken, &p.ReadTokenFile, true},
		{"origin_secret_key", &p.OriginSecretKey, &p.OriginSecretKeyFile, false},
	}
}

func (p PoolConfig) hasTokens() bool {
	return p.ReadToken+p.ReadTokenFile+p.WriteToken+p.WriteTokenFile != ""
}

// readRestricted reports whether reading a pool takes a token, its own or the node's.
func (c Config) readRestricted(p PoolConfig) bool {
	return c.Auth.ReadToken+c.Auth.ReadTokenFile+p.ReadToken+p.ReadTokenFile != ""
}

func (k *checker) secrets(all []secretSetting) {
	for _, s := range all {
		if *s.value != "" && *s.file != "" {
			k.failf(s.key+"_file", "%s is set too: give only one of them", s.key)
		}
		k.add(s.key, s.check())
		k.add(s.key+"_file", expandHome(s.file))
		k.file(s.key+"_file", *s.file)
	}
}

func (s secretSetting) check() error {
	// Space is trimmed from a secret in a file and from an HTTP header, so a secret with
	// space around it could never match.
	if *s.value != strings.TrimSpace(*s.value) {
		return errors.New("starts or ends with a space or a line break")
	}
	if s.token && strings.ContainsFunc(strings.Join(tokensIn(*s.value), ""), unicode.IsControl) {
		return errors.New("holds a control character, which HTTP cannot carry")
	}
	return nil
}

// tokensIn returns the tokens of a setting, which has one on each line. An operator lists both the
// old and the new token while clients move from one to the other.
func tokensIn(setting string) (tokens []string) {
	for line := range strings.Lines(setting) {
		token := strings.TrimSpace(line)
		if token != "" {
			tokens = append(tokens, token)
		}
	}
	return tokens
}

// read replaces the name of a file with the secret in it.
func (s secretSetting) read() error {
	if *s.file == "" {
		return nil
	}
	text, err := settings.ReadText(*s.file)
	if err != nil {
		return err
	}
	*s.value = strings.TrimSpace(text)
	if *s.value == "" {
		return fmt.Errorf("%s is empty", *s.file)
	}
	if err := s.check(); err != nil {
		return fmt.Errorf("%s %w", *s.file, err)
	}
	*s.file = ""
	return nil
}

// readSecrets reads every secret's file, and refuses a token that would give its
// holders a peer's access.
func (c *Config) readSecrets() *settings.Error {
	var k checker
	for _, s := range c.Auth.secrets() {
		k.add(s.key+"_file", s.read())
	}
	hasClusterSecret := func(setting string) bool { return slices.Contains(tokensIn(setting), c.Auth.ClusterSecret) }
	if hasClusterSecret(c.Auth.ReadToken) && !hasClusterSecret(c.Auth.WriteToken) {
		k.failf("auth.read_token", "is the same as auth.cluster_secret, so every reader could write")
	}
	for i := range c.Pools {
		k.table = settings.TableName("pool", i, c.Pools[i].Prefix)
		for _, s := range c.Pools[i].secrets() {
			k.add(s.key+"_file", s.read())
			if s.token && hasClusterSecret(*s.value) {
				k.failf(s.key, "is the same as auth.cluster_secret, so it would open every pool")
			}
		}
	}
	return k.err
}

// warnOfOpenPools warns of a pool without tokens inside one that has them, such as a/b/ inside a/.
// An operator may expect the outer pool's tokens to protect it, and they do not.
func (c *Config) warnOfOpenPools() {
	for _, outer := range c.Pools {
		for _, p := range c.Pools {
			if outer.hasTokens() && !p.hasTokens() && strings.HasPrefix(p.Prefix, outer.Prefix) {
				c.Logger.Warn("a pool has no tokens, and those of the pool around it do not apply to it", "pool", p.Prefix, "inside", outer.Prefix)
			}
		}
	}
}

// authSecrets returns the secrets in the form that auth.Guard takes. c must be resolved.
func (c *Config) authSecrets() auth.Secrets {
	tokens := func(read, write string) auth.Tokens { return auth.Tokens{Read: tokensIn(read), Write: tokensIn(write)} }
	s := auth.Secrets{Cluster: c.Auth.ClusterSecret, Node: tokens(c.Auth.ReadToken, c.Auth.WriteToken)}
	for _, p := range c.Pools {
		s.Pools = append(s.Pools, auth.Pool{Prefix: p.Prefix, Tokens: tokens(p.ReadToken, p.WriteToken), HasOrigin: p.Origin != ""})
	}
	return s
}
