package replication

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the ports: the interfaces through which the machine reaches the clock, the
// store, the network and the coordinator. Package cluster implements them with real ones,
// and package simulator with fakes.
//
// No method of these interfaces may wait, because the machine calls them with a shard's
// lock taken. A method that takes a callback calls it exactly once, later, on any
// goroutine. It never does so from within the call, since the callback may take that same
// lock.

// Clock is the machine's only source of time. Only differences between its
// readings are used, so a step of the wall clock changes no timeout.
type Clock interface {
	Now() time.Time
	// Wake asks for a call of Step.
	Wake()
}

// Store is the node's own cache. A method that has the name of one of store.Store's behaves
// as that does.
type Store interface {
	Key(key []byte) store.Key
	Clock() uint64
	Observe(version uint64)
	NextVersion(k store.Key) uint64
	SetVersionTag(tag int)
	Health() error

	// TryChange makes a change if that needs no wait, fills in changed and receipt, and
	// reports true. Otherwise the machine calls Apply.
	TryChange(k *store.Key, c *store.Change, now time.Time, changed *store.Changed, receipt *store.Receipt) bool
	Apply(k store.Key, c store.Change, done func(store.Changed, error))
	// TryLookup fails with ErrMustWait where Lookup has to read the disk.
	TryLookup(k store.Key, o store.LookupOptions) (store.Entry, error)
	Lookup(k store.Key, o store.LookupOptions, done func(store.Entry, error))
	// Walk passes one item at a time to visit, which calls next at once or later: with nil
	// to go on, or with an error to end the walk. The item is valid until then.
	Walk(w Walk, visit func(item *Item, next func(error)), done func(error))

	StateLimit() int64
	StateEpoch() uint64
	SaveState(name string, data []byte, done func(error))
	AppendState(name string, data []byte, done func(error))
}

// ErrMustWait is the result of a TryLookup that would have to wait.
var ErrMustWait = errors.New("the lookup has to wait")

// Walk says what a walk of the store visits.
type Walk uint8

// The walks.
const (
	WalkDescriptors Walk = iota // as store.Store.Scan
	WalkAudit                   // as store.Store.Audit
	WalkChunks
)

// Item is a descriptor or a chunk in a walk.
type Item struct {
	Key   peer.OfferedKey
	Chunk peer.OfferedChunk
	// Replicas is how many owners the chunk has, if not the cluster's number.
	Replicas int
}

// Values is the part of a write that depends on pools, chunks and origins, of which this
// package knows nothing. The coordinator implements it.
type Values interface {
	// Label gives d, a new value, the expiry, content type and flags that p calls for.
	// d is nil for a delete.
	Label(k *store.Key, p *wire.Put, d *wire.Descriptor, now time.Time)
	// WriteTimeout returns how long w may take.
	WriteTimeout(w *peer.Write) time.Duration
	// Decide computes the new descriptor for an append to current, or for a write from an
	// origin, where current may be nil. The machine makes no other write to the key until
	// done is called.
	Decide(k store.Key, w *peer.Write, current *wire.Descriptor, done func(Decision))
	// Cool tells the owners of chunks that a value no longer uses them, so that they evict
	// those chunks first.
	Cool(k store.Key, ids wire.IDs, done func())
}

// Decision is the result of Decide.
type Decision struct {
	Write      bool             // false ends the write with Err, and changes nothing
	Descriptor *wire.Descriptor // nil deletes the key
	Err        error            // for the caller, once the write, if any, is made
	// Release, if set, is called when the descriptor is no longer in use.
	Release func()
}

// Network reaches other nodes.
type Network interface {
	// Dial connects to address, through the member at via unless that is empty, and
	// greets the node there. It gives up within the failure timeout. The error wraps
	// peer.ErrGone if the address refuses connections.
	Dial(address, via string, done func(conn Conn, node wire.NodeID, err error))
	// CopyChunks fetches those of the chunks that this node lacks.
	CopyChunks(from *Peer, chunks []peer.OfferedChunk, timeout time.Duration, done func(error))
	// FlushChunks finishes the copies of chunks that this node has yet to send.
	FlushChunks(done func(error))
	// Throttle charges bytes to the repair rate, and calls done when that allows more.
	Throttle(bytes int, done func())
}

// Conn is a connection that Dial has made.
type Conn interface {
	// Start makes the connection send the bytes that s.Take returns, and pass replies to
	// s.Receive.
	Start(s *Stream)
	// Wake says that Take has bytes.
	Wake()
	Close()
}

// Caller is whoever starts a read or a write. Most operations end within the call that
// starts them. One that has to wait parks: it copies its request, and the call returns
// without a result.
type Caller interface {
	// Park returns the Waiter that is to get the result. The machine calls it at most once,
	// before the call that starts the operation returns.
	Park() Waiter
}

// Waiter takes the result of a parked operation. It must not call the machine, nor
// keep r or any bytes that r points to.
type Waiter interface {
	Done(r *Result)
}

// Result is the outcome of an operation.
type Result struct {
	Err     error
	Written peer.Written // of a write
	// The caller must wait for Receipt before it acknowledges a write. Until then a crash
	// could bring the older version back.
	Receipt store.Receipt
	Entry   store.Entry // of a read; without a descriptor if its Probe has served it
	Payload []byte      // of any other request from a peer
}
