package node

import (
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var hostName = regexp.MustCompile(`^[\w.-]{1,253}$`)

// auth refuses settings that would leave a node open by accident.
func (k *checker) auth(c Config) {
	a := c.Auth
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
	if clustered && (hasWrite || slices.ContainsFunc(c.Pools, PoolConfig.hasTokens)) && !hasSecret {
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
	exposed("s3.listen", c.S3.Listen)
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

// dialable checks an address that other machines are to connect to.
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
