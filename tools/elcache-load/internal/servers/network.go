package servers

import (
	"errors"
	"os"
	"strings"
)

// ErrNoNamespace says that this process may not have a network namespace of its own.
var ErrNoNamespace = errors.New("no network namespace of its own")

// The ends of the veth pair. They are reserved for documentation, and exist only in
// two namespaces that have no other route.
const (
	loopbackHost = "127.0.0.1"
	vethLoadHost = "192.0.2.1"
	vethHost     = "192.0.2.2"
)

const congestionFile = "/proc/sys/net/ipv4/tcp_congestion_control"

// Congestion returns the congestion control that new sockets get, or "" if the
// system does not tell.
func Congestion() string {
	name, err := os.ReadFile(congestionFile)
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(name))
}

// host returns the address that g's next server listens on.
func (g *Group) host() string {
	if g.far != nil {
		return vethHost
	}
	return loopbackHost
}
