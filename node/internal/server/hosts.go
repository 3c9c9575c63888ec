package server

import (
	"maps"
	"net"
	"net/netip"

	"github.com/elcache/elcache/wire"
)

// peerHost is an address from which peers have, or had, streams to this node. A peer dials
// when it has restarted and when it needs chunks, so a few get in beyond limits.connections.
// Server.mu guards it.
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

// leaveHost needs Server.mu.
func (c *conn) leaveHost() {
	h := c.s.hosts[c.host]
	switch {
	case c.isStream:
		h.streams--
	case c.overLimit:
		h.overLimit--
	}
}
