package server

import (
	"maps"
	"net"
	"net/netip"

	"github.com/elcache/elcache/wire"
)

// peerHost counts the connections from an address at which a peer has, or had, a stream to this
// node. A peer must be able to dial after a restart or for chunks even when clients have used up
// limits.connections, so a few connections from its address are admitted over the limit. Server.mu
// guards it.
type peerHost struct{ streams, overLimit int }

const overLimitPerStream = 8

// admit returns the state for a new connection, or nil if there are too many.
func (s *Server) admit(nc net.Conn) *conn {
	from, _ := nc.RemoteAddr().(*net.TCPAddr) // nil, and so no peer's, for any other kind
	host := from.AddrPort().Addr()
	if c := s.newConn(s.Governor.Open); c != nil {
		c.host = host
		return c
	}
	s.mu.Lock()
	h := s.hosts[host]
	room := h != nil && h.overLimit < overLimitPerStream*max(h.streams, 1)
	if room {
		h.overLimit++
	}
	s.mu.Unlock()
	if !room {
		return nil
	}
	c := s.newConn(s.Governor.OpenPeer)
	c.host, c.overLimit = host, true
	return c
}

// markStream records that the connection is a peer's stream.
func (c *conn) markStream() {
	s := c.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if !c.host.IsValid() {
		return
	}
	if s.hosts[c.host] == nil {
		if len(s.hosts) >= wire.MaxMembers {
			maps.DeleteFunc(s.hosts, func(_ netip.Addr, h *peerHost) bool { return *h == peerHost{} })
		}
		s.hosts[c.host] = new(peerHost)
	}
	// One that got in over the limit must not raise it further.
	if !c.overLimit {
		c.isStream = true
		s.hosts[c.host].streams++
	}
}

// leaveHost takes the connection out of its host's counts. The caller holds Server.mu.
func (c *conn) leaveHost() {
	h := c.s.hosts[c.host]
	switch {
	case c.isStream:
		h.streams--
	case c.overLimit:
		h.overLimit--
	}
}
