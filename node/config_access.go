package node

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/elcache/elcache/node/internal/settings"
)

var hostName = regexp.MustCompile(`^[\w.-]{1,253}$`)

// auth refuses settings that would leave a node open by accident.
func (k *checker) auth(c Config) {
	a := c.Auth
	for _, s := range a.secrets() {
		if *s.value != "" && *s.file != "" {
			k.failf(s.key+"_file", "%s is set too: give only one of them", s.key)
		}
		k.add(s.key, s.check())
		k.file(s.key+"_file", *s.file)
	}
	for _, host := range a.Hosts {
		if !validHost(host) {
			k.failf("auth.hosts", "%.80q is not a host name: give it without a scheme, a port or a wildcard", host)
		}
	}

	hasSecret := a.ClusterSecret != "" || a.ClusterSecretFile != ""
	hasWrite := a.WriteToken != "" || a.WriteTokenFile != ""
	if !hasWrite {
		const reason = "needs auth.write_token, or anyone could write what only some may read"
		if a.ReadToken != "" {
			k.failf("auth.read_token", reason)
		} else if a.ReadTokenFile != "" {
			k.failf("auth.read_token_file", reason)
		}
	}
	clustered := len(c.Cluster.Seeds) > 0
	if clustered && hasWrite && !hasSecret {
		k.failf("cluster.seeds", "needs auth.cluster_secret: a node with tokens and no secret accepts no peers")
	}

	var missing []string
	if !hasWrite {
		missing = append(missing, "auth.write_token")
	}
	if clustered && !hasSecret {
		missing = append(missing, "auth.cluster_secret")
	}
	exposed := func(key, address string) {
		if address != "" && len(missing) > 0 && !a.Open && !k.address(key, address).loopback() {
			k.failf(key, "%s is not a loopback address: set %s, or set auth.open = true to let in anyone who can reach it",
				address, strings.Join(missing, " and "))
		}
	}
	exposed("node.listen", c.Node.Listen)
	exposed("node.http", c.Node.HTTP)
}

// secretSetting is a secret and the setting that names a file for it instead.
type secretSetting struct {
	key         string
	value, file *string
	token       bool // it travels in an HTTP header
}

func (a *AuthConfig) secrets() []secretSetting {
	return []secretSetting{
		{"auth.cluster_secret", &a.ClusterSecret, &a.ClusterSecretFile, false},
		{"auth.write_token", &a.WriteToken, &a.WriteTokenFile, true},
		{"auth.read_token", &a.ReadToken, &a.ReadTokenFile, true},
	}
}

func (s secretSetting) check() error {
	// A file's secret is trimmed and HTTP trims a header, so it would not match.
	if *s.value != strings.TrimSpace(*s.value) {
		return errors.New("starts or ends with a space or a line break")
	}
	if s.token && strings.ContainsFunc(*s.value, unicode.IsControl) {
		return errors.New("holds a line break or another control character, which HTTP cannot carry")
	}
	return nil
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
	if *s.value = strings.TrimSpace(text); *s.value == "" {
		return fmt.Errorf("%s is empty", *s.file)
	}
	if err := s.check(); err != nil {
		return fmt.Errorf("%s %w", *s.file, err)
	}
	*s.file = ""
	return nil
}

// hostPort is an address from the settings. Names in it are not looked up.
type hostPort struct {
	host string
	port uint64
}

func (k *checker) address(key, text string) hostPort {
	host, port, splitErr := net.SplitHostPort(text)
	n, portErr := strconv.ParseUint(port, 10, 16)
	if splitErr != nil || portErr != nil || (host != "" && !validHost(host)) {
		k.failf(key, "%.80q is not a host:port such as 127.0.0.1:7890 or [::1]:7890", text)
	}
	return hostPort{host, n}
}

func (k *checker) dialable(key, text string) {
	if a := k.address(key, text); a.wildcard() {
		k.failf(key, "%s is a wildcard, which nobody can dial: give a host's name or address", text)
	} else if a.port == 0 {
		k.failf(key, "%s has port 0, which nobody can dial", text)
	}
}

func validHost(host string) bool {
	_, err := netip.ParseAddr(host)
	return err == nil || hostName.MatchString(host)
}

func (a hostPort) loopback() bool {
	return strings.EqualFold(a.host, "localhost") || net.ParseIP(a.host).IsLoopback()
}

func (a hostPort) wildcard() bool { return a.host == "" || net.ParseIP(a.host).IsUnspecified() }
