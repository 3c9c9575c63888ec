// Package budget bounds the memory that a node uses beside its cached values.
//
// Node only: it serves packages store and node, and may change in any release.
//
// A [Budget] has one [Share] for each class of memory. A [Client] is the far end of a connection or
// a transfer, and its [Account] is what it has of one share. Work that finds a share full waits in
// that share's queue (share.go). If clients that have stalled keep the queue from moving, the share
// cuts them off, which closes their connections (shed.go).
//
// Two rules prevent deadlocks. Work waits for the classes only in the order of Budget's fields. And
// a transfer that grows step by step is let in only while all the rest of it would fit (see
// [Account.Grow]).
//
// Each share has one lock, and no code holds two. A client's cut function is called without it.
package budget

import "time"

const mib = 1 << 20

// Budget lists the classes in the order in which they are taken. Work may wait only for a class
// that comes after all those that it has, here or through a peer, so no waits form a cycle.
type Budget struct {
	// Connections is the buffers, goroutines and headers of open connections.
	Connections *Share
	// Requests is frames, small values, descriptors and replies.
	Requests *Share
	// Uploads is blocks that are arriving from clients and origins. Each Pool adds to it.
	Uploads *Share
	// ToPeers is chunks and long descriptors on their way to another node.
	ToPeers *Share
	// FromPeers is blocks that are arriving from another node.
	FromPeers *Share
	// Reads is blocks that are pinned for a socket, and records read from the disk.
	Reads *Share

	pools []Pool
}

// Pool is the part of a pool's own memory that its uploads may take. Both shares have the place of
// Uploads in Budget's order, and Values comes first.
type Pool struct {
	// Values is whole uploads whose chunks stay in memory alone until they are complete.
	Values *Share
	// Chunks is blocks that are arriving.
	Chunks *Share
}

// AddPool returns the shares of a pool with so much memory. capacity is how much of it chunks can
// fill before the fullest shard overflows. AddPool must precede any call of Usage.
func (b *Budget) AddPool(memory, capacity int64) Pool {
	p := Pool{Values: NewShare(capacity / 4 * 3), Chunks: NewShare(memory / 2)}
	b.pools = append(b.pools, p)
	return p
}

// SetAside shrinks the shares as if the pool had so many bytes less.
func (p Pool) SetAside(bytes int64) {
	p.Values.SetAside(bytes / 4 * 3)
	p.Chunks.setAside(min(bytes/2, p.Chunks.size/4*3))
}

// New returns the budget of a node whose memory tier has the given size.
func New(memory int64) *Budget {
	percent := memory / 100
	return &Budget{
		Connections: NewShare(12*mib + 5*percent/2),
		Requests:    NewShare(8*mib + 2*percent),
		Uploads:     NewShare(8 * mib),
		ToPeers:     NewShare(4*mib + percent),
		FromPeers:   NewShare(4*mib + percent),
		Reads:       NewShare(4*mib + percent),
	}
}

const (
	// MaxWait bounds every wait. It is long, because a busy node is to slow its
	// clients down and not to refuse them.
	MaxWait = 10 * time.Minute
	// stallTime is how long a client may keep the node waiting before it counts as stalled.
	stallTime = time.Second
	// reservationTime is how long a silent client keeps memory that is reserved for it. It is
	// short, so that many stalled clients in the queue delay the others only briefly.
	reservationTime = 200 * time.Millisecond
	// deadlockTime is how long a queue may stand still before its own members are cut.
	deadlockTime = 3 * time.Second
	// reviewInterval is how often a share that is short looks for clients to cut.
	reviewInterval = 10 * time.Millisecond
)
