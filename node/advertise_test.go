package node

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
)

// madeUpNetwork is a machine called "self" with the given addresses beside
// loopback. Each has a route to its own /24, and to nothing else.
func madeUpNetwork(own ...string) hostNetwork {
	names := map[string][]string{"self": {"127.0.1.1"}, "peer": {"192.0.2.9"}, "both": {"127.0.1.1", "192.0.2.9"}}
	return hostNetwork{
		lookup: func(host string) (found []netip.Addr, err error) {
			if ip, err := netip.ParseAddr(host); err == nil {
				return []netip.Addr{ip}, nil
			}
			for _, text := range names[host] {
				found = append(found, netip.MustParseAddr(text))
			}
			if found == nil {
				return nil, errors.New("no such host " + host)
			}
			return found, nil
		},
		source: func(to netip.Addr) (netip.Addr, error) {
			for _, text := range append([]string{"127.0.1.1"}, own...) {
				if ip := netip.MustParseAddr(text); netip.PrefixFrom(ip, 24).Contains(to) {
					return ip, nil
				}
			}
			return netip.Addr{}, errors.New("no route to " + to.String())
		},
		interfaces: func() (all []net.Addr, _ error) {
			for _, text := range append([]string{"127.0.0.1", "::1", "fe80::1"}, own...) {
				ip := netip.MustParseAddr(text)
				all = append(all, &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(24, ip.BitLen())})
			}
			return all, nil
		},
	}
}

func TestAdvertisedAddressOfAWildcard(t *testing.T) {
	one, several := []string{"192.0.2.1"}, []string{"2001:db8::1", "198.51.100.1", "192.0.2.1"}
	for _, c := range []struct {
		seeds   string
		own     []string
		want    string
		warning string
	}{
		{"127.0.0.1:1 localhost:2", several, "127.0.0.1", ""},
		{"[::1]:1", several, "::1", ""},
		{"peer:1", several, "192.0.2.1", ""},
		{"self:1 peer:1", several, "192.0.2.1", ""},
		{"both:1", several, "192.0.2.1", ""},
		{"127.0.0.1:1 unborn:1 203.0.113.9:1 192.0.2.9:1", several, "192.0.2.1", ""},
		{"self:1", one, "192.0.2.1", ""},
		{"localhost:1 unborn:1", one, "192.0.2.1", ""},
		{"self:1 unborn:1", several, "198.51.100.1", "no such host unborn"},
		{"", several, "198.51.100.1", ""},
		{"", nil, "127.0.0.1", "only loopback"},
		{"self:1", nil, "127.0.0.1", "only loopback"},
	} {
		var log strings.Builder
		got, err := madeUpNetwork(c.own...).ownAddress(strings.Fields(c.seeds), slog.New(slog.NewTextHandler(&log, nil)))
		if err != nil || got.String() != c.want {
			t.Errorf("seeds %q, addresses %v: got %v, %v, want %s", c.seeds, c.own, got, err, c.want)
		}
		if !strings.Contains(log.String(), c.warning) || (c.warning == "" && log.Len() > 0) {
			t.Errorf("seeds %q, addresses %v: logged %q, want %q", c.seeds, c.own, &log, c.warning)
		}
	}
}

func TestAdvertisesNoLoopbackToRemoteSeeds(t *testing.T) {
	for seed, cause := range map[string]string{"peer:1": "no route to 192.0.2.9", "unborn:1": "no such host unborn"} {
		_, err := madeUpNetwork().ownAddress([]string{"self:1", seed}, slog.New(slog.DiscardHandler))
		checkConfigError(t, err, "only loopback", cause)
	}
}

func TestAdvertiseFindsARoutesSource(t *testing.T) {
	found, err := lookupSeed("127.0.0.1")
	if err != nil || len(found) != 1 {
		t.Fatal(found, err)
	}
	if from, err := sourceAddress(found[0]); err != nil || from != found[0] {
		t.Errorf("the route to loopback starts at %v, %v", from, err)
	}
}
