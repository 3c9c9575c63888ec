package cluster

import (
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/node/internal/workerpool"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// asyncStore implements replication.Store. The machine must not wait, so whatever may wait runs on a
// worker.
type asyncStore struct {
	*store.Store
	ctx        context.Context
	timeout    time.Duration
	log        *slog.Logger
	panics     *atomic.Uint64
	walkChunks func(context.Context, func(handoffChunk) error) error
	// The pools are separate so that no read queues behind writes that wait for the disk. Their
	// queues are bounded because the servers reserve memory for each request.
	lookups, changes, walks, saves workerpool.Pool
}

func newAsyncStore(ctx context.Context, o *Options) *asyncStore {
	p := &asyncStore{Store: o.Store, ctx: ctx, timeout: o.RequestTimeout, log: o.Logger, panics: o.Panics}
	p.lookups.Limit, p.changes.Limit = 128, 256
	return p
}

func (p *asyncStore) close() {
	p.lookups.Close()
	p.changes.Close()
	p.saves.Close()
}

// recovering turns a panic in the store into one request's error.
func recovering[T store.Changed | store.Entry](p *asyncStore, do func() (T, error)) (_ T, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			p.panics.Add(1)
			p.log.Error("a request panicked in the store", "panic", cause, "stack", string(debug.Stack()))
			err = wire.Errorf(wire.CodeInternal, "internal error: %v", cause)
		}
	}()
	return do()
}

func (p *asyncStore) Apply(k store.Key, c store.Change, done func(store.Changed, error)) {
	ctx, cancel := context.WithTimeout(p.ctx, p.timeout)
	p.changes.Run(func() {
		defer cancel()
		done(recovering(p, func() (store.Changed, error) { return p.Store.Apply(ctx, k, c) }))
	})
}

func (p *asyncStore) TryLookup(k store.Key, o store.LookupOptions) (store.Entry, error) {
	o.NoWait = true
	e, err := p.Store.Lookup(p.ctx, k, o)
	if err != nil && errors.Is(err, wire.CodeUnavailable) {
		err = replication.ErrMustWait
	}
	return e, err
}

func (p *asyncStore) Lookup(k store.Key, o store.LookupOptions, done func(store.Entry, error)) {
	ctx, cancel := context.WithTimeout(p.ctx, p.timeout)
	p.lookups.Run(func() {
		defer cancel()
		done(recovering(p, func() (store.Entry, error) { return p.Store.Lookup(ctx, k, o) }))
	})
}

func (p *asyncStore) Walk(w replication.Walk, visit func(*replication.Item, func(error)), done func(error)) {
	var item replication.Item
	outcome := make(chan error, 1)
	next := func(err error) { outcome <- err }
	descriptor := func(key []byte, head *wire.Descriptor) error {
		item.Key = peer.OfferedKey{Key: key, Version: head.Version}
		visit(&item, next)
		return <-outcome
	}
	chunk := func(due handoffChunk) error {
		item.Chunk, item.Replicas = due.offered(), due.replicas
		visit(&item, next)
		return <-outcome
	}
	p.walks.Run(func() {
		switch w {
		case replication.WalkDescriptors:
			done(p.Scan(p.ctx, descriptor))
		case replication.WalkAudit:
			done(p.Audit(p.ctx, descriptor))
		default:
			done(p.walkChunks(p.ctx, chunk))
		}
	})
}

func (p *asyncStore) StateLimit() int64  { return p.State().Limit() }
func (p *asyncStore) StateEpoch() uint64 { return p.State().Epoch() }

// Saves do not use p.ctx, because the last one happens after that has ended. The disk tier has a
// timeout of its own.

func (p *asyncStore) SaveState(name string, data []byte, done func(error)) {
	p.saves.Run(func() { done(p.State().Save(context.Background(), name, data)) })
}

func (p *asyncStore) AppendState(name string, data []byte, done func(error)) {
	p.saves.Run(func() { done(p.State().Append(context.Background(), name, data)) })
}

// saved loads what the machine has saved before. If there is nothing, it checks whether the store
// has values nevertheless, because the machine then cannot trust them.
func (p *asyncStore) saved() (s replication.Saved) {
	var identityErr, hintsErr error
	s.Identity, identityErr = p.State().Load(replication.IdentityFile)
	s.Hints, hintsErr = p.State().Load(replication.HintsFile)
	s.Err = errors.Join(identityErr, hintsErr)
	if s.Identity == nil && s.Hints == nil && s.Err == nil {
		found := errors.New("found one")
		s.HoldsValues = p.Audit(p.ctx, func([]byte, *wire.Descriptor) error { return found }) != nil
	}
	return s
}
