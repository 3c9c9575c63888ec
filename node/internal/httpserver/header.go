package httpserver

import (
	"bytes"
	"errors"
	"net/http"
)

const (
	// fieldCost is what a parsed field takes beyond its bytes.
	fieldCost = 96
	// Under TLS the fields of a header cannot be counted as they arrive. So each byte beyond
	// usualHeader is charged encryptedByteCost, as if all fields were very short, until the header
	// has been parsed.
	usualHeader       = 4 << 10
	encryptedByteCost = 16
)

var errNoMemory = errors.New("no memory for the request's header")

// Read charges for a header as it arrives, since net/http parses it meanwhile.
func (c *conn) Read(p []byte) (n int, err error) {
	switch {
	case len(c.unread) > 0:
		n = copy(p, c.unread)
		c.unread = c.unread[n:]
		if len(c.unread) == 0 {
			c.unread = nil // which frees it
		}
	case c.screening:
		return c.readScreened(p)
	default:
		n, err = c.Conn.Read(p)
	}
	if n > 0 && !c.screening && !c.chargeArrival(p[:n]) {
		c.abort() // at once, or net/http would call a sound request malformed
		return 0, errNoMemory
	}
	return n, err
}

func (c *conn) chargeArrival(b []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.betweenRequests {
		return true
	}
	var cost int
	if c.s.TLS != nil {
		usual := min(len(b), max(usualHeader-c.headerCost/2, 0))
		cost = 2*usual + encryptedByteCost*(len(b)-usual)
	} else {
		fields, _, _ := bytes.Cut(b, []byte("\r\n\r\n")) // the rest is the start of a body
		cost = 2*len(fields) + fieldCost*bytes.Count(fields, []byte("\n"))
	}
	return c.chargeHeader(c.headerCost + cost)
}

// chargeParsed replaces the estimate that Read has made by the header's real cost. The estimate
// misses whatever was read together with an earlier request.
func (c *conn) chargeParsed(r *http.Request) bool {
	cost := 2 * len(r.RequestURI)
	for name, values := range r.Header {
		for _, value := range values {
			cost += fieldCost + 2*(len(name)+len(value))
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.chargeHeader(cost)
}

// chargeHeader sets the header's charge to cost. The caller holds c.mu. If it reports false, the
// connection has been shed.
func (c *conn) chargeHeader(cost int) bool {
	if cost <= max(c.headerCost, 2*usualHeader) { // a usual header is never refused, so health checks get through
		c.account.ChargeBuffers(cost - c.headerCost)
	} else if !c.account.ChargeBuffersOrShed(cost - c.headerCost) {
		return false
	}
	c.headerCost = cost
	return true
}

// chargeMetadata adds what an answer holds of a value's metadata while its client reads.
// Each entry is decoded, set as a field and copied by net/http, and all of the text is
// then formatted. If it reports false, the connection is shed.
func (c *conn) chargeMetadata(entries, size int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.chargeHeader(c.headerCost + 3*fieldCost*entries + 3*size)
}
