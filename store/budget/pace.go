package budget

import "time"

// LeastProgress is how many bytes a sender must add to count as having moved. It keeps one
// from holding memory for weeks with a byte a second.
const LeastProgress = 4 << 10

// Pace measures a sender's progress over the reads of one body or frame. The zero value is ready
// for use.
type Pace struct {
	// Both are since the sender last moved.
	waited time.Duration
	bytes  int
}

// Read runs a read from c. Only the time spent in reads counts as the client's silence.
func (p *Pace) Read(c *Client, read func() (int, error)) (int, error) {
	silentSince := time.Since(c.created) - p.waited
	c.moved.Store(int64(silentSince))
	c.Await()
	n, err := read()
	c.Awaited(0)
	now := time.Since(c.created)
	c.moved.Store(int64(now)) // until the next read, the sender waits for the node
	p.waited, p.bytes = now-silentSince, p.bytes+n
	if p.bytes >= LeastProgress {
		*p = Pace{}
	}
	return n, err
}
