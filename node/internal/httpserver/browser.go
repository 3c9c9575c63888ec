package httpserver

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/elcache/elcache/wire"
)

// CheckSite refuses a write by a page of another site.
func (x *Exchange) CheckSite() error {
	if x.conn.s.origins.Check(x.Request) != nil {
		return wire.Errorf(wire.CodeUnauthorized, "a page of another site may not write to this node")
	}
	return nil
}

// Sandbox gives stored HTML in the response an origin of its own, in which it runs no script.
func (x *Exchange) Sandbox() { x.Set("Content-Security-Policy", "sandbox") }

// CheckHost keeps a web page from reaching a local node by pointing a name of its
// own at the loopback address.
func (x *Exchange) CheckHost() error {
	if !x.conn.s.loopback {
		return nil
	}
	host := HostName(x.Request.Host)
	if _, err := netip.ParseAddr(host); err == nil {
		return nil
	}
	// A name with no dot cannot be registered by an attacker.
	if !strings.Contains(host, ".") || strings.HasSuffix(host, ".localhost") || x.conn.s.HasHost(host) {
		return nil
	}
	return wire.Errorf(wire.CodeUnauthorized, "this node does not answer to the host %q: add it to auth.hosts", host)
}

// HostName returns the name or address in a Host header, in lower case and without its port.
func HostName(field string) string {
	host, _, err := net.SplitHostPort(field)
	if err != nil {
		host = strings.Trim(field, "[]")
	}
	return strings.TrimSuffix(strings.ToLower(host), ".")
}

// HasHost reports whether a name is one of o.Hosts.
func (o *Options) HasHost(name string) bool {
	return slices.ContainsFunc(o.Hosts, func(h string) bool { return strings.EqualFold(h, name) })
}
