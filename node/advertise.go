package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"
)

const seedLookupTimeout = time.Second

// advertised returns the address that others are to dial, which is never a wildcard.
func advertised(cfg *Config, bound net.Addr) (string, error) {
	if cfg.Node.Advertise != "" {
		return cfg.Node.Advertise, nil
	}
	tcp := bound.(*net.TCPAddr)
	if !tcp.IP.IsUnspecified() {
		return tcp.String(), nil
	}
	system := hostNetwork{lookup: lookupSeed, source: sourceAddress, interfaces: net.InterfaceAddrs}
	ip, err := system.ownAddress(cfg.Cluster.Seeds, cfg.Logger)
	if err != nil {
		return "", fmt.Errorf("node.listen is a wildcard, and %w: set node.advertise", err)
	}
	return netip.AddrPortFrom(ip, uint16(tcp.Port)).String(), nil
}

// hostNetwork gives this machine's name resolution, routes and addresses. Tests replace it.
type hostNetwork struct {
	lookup     func(host string) ([]netip.Addr, error)
	source     func(to netip.Addr) (netip.Addr, error)
	interfaces func() ([]net.Addr, error)
}

// ownAddress picks the address at which the seeds are most likely to reach this
// machine.
//
// A name that resolves to loopback here need not do so elsewhere: Debian maps a
// machine's own name to 127.0.1.1. So such a seed leads to loopback only if the
// machine has no other address.
func (n hostNetwork) ownAddress(seeds []string, log *slog.Logger) (netip.Addr, error) {
	var hosts []string // of the seeds that are not written as loopback
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	for _, seed := range seeds {
		host, _, err := net.SplitHostPort(seed)
		switch {
		case err != nil:
			return netip.Addr{}, err
		case !hostPort{host: host}.loopback():
			hosts = append(hosts, host)
		case net.ParseIP(host).Equal(net.IPv6loopback):
			loopback = netip.IPv6Loopback()
		}
	}
	if len(seeds) > 0 && len(hosts) == 0 {
		return loopback, nil
	}
	routed, unreachable := n.sourceTowards(hosts)
	if routed.IsValid() {
		return routed, nil
	}
	own, err := n.externalAddresses()
	switch {
	case err != nil:
		return netip.Addr{}, fmt.Errorf("this machine's addresses cannot be listed (%w)", err)
	case len(own) == 0 && unreachable != nil:
		return netip.Addr{}, fmt.Errorf("this machine has only loopback addresses, which a seed elsewhere cannot dial (%w)", unreachable)
	case len(own) == 0:
		log.Warn("this machine has only loopback addresses, so other machines cannot reach the node", "advertised", loopback)
		return loopback, nil
	case len(own) > 1 && len(seeds) > 0:
		log.Warn("no route to a seed shows which address to advertise: set node.advertise if the choice is wrong",
			"advertised", own[0], "others", own[1:], "error", unreachable)
	}
	return own[0], nil
}

// sourceTowards returns the local address from which this machine would reach the first of hosts
// that is not on loopback. If it finds none, it returns an invalid address, and an error unless all
// of the hosts are on loopback.
func (n hostNetwork) sourceTowards(hosts []string) (netip.Addr, error) {
	var failures []error
	for _, host := range hosts {
		addresses, err := n.lookup(host)
		if err != nil {
			failures = append(failures, err)
		}
		for _, to := range addresses {
			if to.IsLoopback() {
				continue
			}
			from, err := n.source(to)
			switch {
			case err != nil:
				failures = append(failures, err)
			case from.IsLoopback() || from.Zone() != "": // a zone means nothing on another machine
				failures = append(failures, fmt.Errorf("the route to %s starts at %s", host, from))
			default:
				return from, nil
			}
		}
	}
	return netip.Addr{}, errors.Join(failures...)
}

// externalAddresses returns this machine's addresses that others may reach, IPv4 first.
func (n hostNetwork) externalAddresses() ([]netip.Addr, error) {
	all, err := n.interfaces()
	if err != nil {
		return nil, err
	}
	var external []netip.Addr
	for _, a := range all {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			external = append(external, prefix.Addr())
		}
	}
	slices.SortStableFunc(external, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return external, nil
}

func lookupSeed(host string) ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{ip}, nil // the resolver would drop its zone
	}
	ctx, cancel := context.WithTimeout(context.Background(), seedLookupTimeout)
	defer cancel()
	return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
}

// sourceAddress connects a UDP socket, which picks a route and sends nothing.
func sourceAddress(to netip.Addr) (netip.Addr, error) {
	const anyPort = 7890
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to.Unmap(), anyPort)))
	if err != nil {
		return netip.Addr{}, err
	}
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), conn.Close()
}
