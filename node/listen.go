package node

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"
)

// listeners are a node's sockets. Only elca is always there.
type listeners struct {
	elca, unix, http net.Listener
}

func listen(cfg *NodeConfig) (l listeners, err error) {
	open := func(setting, network, address string) net.Listener {
		if err != nil || address == "" {
			return nil
		}
		var opened net.Listener
		if network == "unix" {
			err = clearStaleSocket(address)
		}
		if err == nil {
			opened, err = net.Listen(network, address)
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", setting, err)
		}
		return opened
	}
	l.elca = open("node.listen", "tcp", cfg.Listen)
	l.http = open("node.http", "tcp", cfg.HTTP)
	l.unix = open("node.socket", "unix", cfg.Socket)
	if err != nil {
		return listeners{}, errors.Join(err, l.close())
	}
	return l, nil
}

// clearStaleSocket removes a socket that a killed node left, and nothing else.
func clearStaleSocket(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket", path)
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		err = conn.Close()
	}
	return errors.Join(fmt.Errorf("%s is in use", path), err)
}

func (l listeners) speakingELCA() []net.Listener {
	if l.unix == nil {
		return []net.Listener{l.elca}
	}
	return []net.Listener{l.elca, l.unix}
}

// close closes those that no server has closed.
func (l listeners) close() (err error) {
	for _, each := range []net.Listener{l.elca, l.unix, l.http} {
		if each == nil {
			continue
		}
		if failure := each.Close(); !errors.Is(failure, net.ErrClosed) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// advertised returns the address that others are to dial, which is never a
// wildcard: for one, it is that of the interface that leads to a seed, or else of
// the first one that is not loopback.
func advertised(cfg *Config, bound net.Addr) (string, error) {
	if cfg.Node.Advertise != "" {
		return cfg.Node.Advertise, nil
	}
	tcp := bound.(*net.TCPAddr)
	if !tcp.IP.IsUnspecified() {
		return tcp.String(), nil
	}
	port := strconv.Itoa(tcp.Port)
	for _, seed := range cfg.Cluster.Seeds {
		// Connecting a UDP socket picks a route and sends nothing.
		if conn, err := net.DialTimeout("udp", seed, time.Second); err == nil {
			return net.JoinHostPort(conn.LocalAddr().(*net.UDPAddr).IP.String(), port), conn.Close()
		}
	}
	addresses, err := net.InterfaceAddrs()
	if err != nil {
		return "", fmt.Errorf("set node.advertise, as this machine's addresses cannot be listed: %w", err)
	}
	candidates := []netip.Addr{}
	for _, a := range addresses {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			candidates = append(candidates, prefix.Addr())
		}
	}
	slices.SortStableFunc(candidates, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return net.JoinHostPort(append(candidates, netip.AddrFrom4([4]byte{127, 0, 0, 1}))[0].String(), port), nil
}
