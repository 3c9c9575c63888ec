package coordinator

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"runtime/debug"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/cluster"
	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	// originWait bounds a wait for an origin. The origin's client ends a silent
	// one far sooner; this is for an object that has to come in one piece.
	originWait = 6 * time.Hour
	// missMemory is how long a 404 is remembered, failureMemory a failure.
	missMemory    = 3 * time.Second
	failureMemory = time.Second
	// retryRevalidation is how long an unconfirmed value is served while its
	// origin is down, before that is asked again.
	retryRevalidation = 10 * time.Second
)

// A descriptor's validator is one of these bytes and then the origin's.
const (
	byRanges   = 'r'
	inOnePiece = 'w'
)

func wholeOnly(validator []byte) bool { return len(validator) > 0 && validator[0] == inOnePiece }

// share runs do once for all who ask for name at the same time. It goes on when
// they leave.
func (c *Coordinator) share(ctx context.Context, name string, do func(context.Context) ([]byte, error)) ([]byte, error) {
	results := c.shared.DoChan(name, func() (_ any, err error) {
		if err := c.enter(); err != nil {
			return nil, err
		}
		defer c.background.Done()
		defer func() { // singleflight would end the process
			if p := recover(); p != nil {
				c.Logger.Error("a read of an origin panicked", "panic", p, "stack", string(debug.Stack()))
				err = wire.Errorf(wire.CodeInternal, "internal error: %v", p)
			}
		}()
		ctx, cancel := context.WithTimeout(c.ctx, originWait)
		defer cancel()
		return do(ctx)
	})
	select {
	case r := <-results:
		value, _ := r.Val.([]byte)
		return value, r.Err
	case <-ctx.Done():
		return nil, wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for the origin: %v", context.Cause(ctx))
	}
}

// lookupThrough has the key's leader ask the origin if the descriptor is missing
// or due for revalidation.
func (c *Coordinator) lookupThrough(ctx context.Context, k store.Key, o store.LookupOptions) (store.Entry, error) {
	e, err := c.lookupCached(ctx, k, o)
	if err == nil && e.Fresh > time.Now().UnixMilli() {
		return e, nil
	}
	known := e.Descriptor
	// A miss right after the origin was asked means a delete or an eviction.
	for tries := 0; tries < 3 && (err == nil || errors.Is(err, wire.CodeNotFound)); tries++ {
		if err = c.ask(ctx, k, peer.OpRevalidate, 0); err != nil {
			break
		}
		if e, err = c.lookupCached(ctx, k, o); err == nil {
			if known == nil || known.Version != e.Version {
				e.Tier = wire.TierOrigin
			}
			break
		}
	}
	return e, err
}

// ask has the key's leader consult the origin. version is as for OpRefill.
func (c *Coordinator) ask(ctx context.Context, k store.Key, op peer.Op, version uint64) error {
	w := &peer.Write{Op: op, Put: wire.Put{Key: bytes.Clone(k.Bytes())}}
	if version != 0 {
		w.IfMatch = []uint64{version}
	}
	_, err := c.share(ctx, "ask "+string(w.Append(nil)), func(ctx context.Context) ([]byte, error) {
		_, err := c.route(ctx, c.Store.Key(w.Key), w)
		return nil, err
	})
	return err
}

// refill has a version read again in one piece. Its result may be a new version,
// so unless it fails otherwise it returns errReplaced, for the read to start over.
func (c *Coordinator) refill(ctx context.Context, k store.Key, version uint64) error {
	if err := c.ask(ctx, k, peer.OpRefill, version); err != nil {
		return err
	}
	return errReplaced
}

// resolve is the leader's side of ask.
func (c *Coordinator) resolve(ctx context.Context, l *cluster.Lead, w *peer.Write) (peer.Written, error) {
	k := l.Key()
	if c.settings(k.Pool()).Origin == nil {
		return peer.Written{}, errNoOrigin(k)
	}
	old, err := l.Current(ctx)
	switch {
	case err != nil:
		return peer.Written{}, err
	case old == nil:
		if err := c.failures.recall(k.Bytes()); err != nil {
			return peer.Written{}, err
		}
	case w.Op == peer.OpRevalidate && old.Fresh > time.Now().UnixMilli(), w.Op == peer.OpRefill && !w.Allows(old.Version):
		return peer.Written{}, nil // another request got here first
	}
	next, err := c.consult(ctx, k, old, w.Op == peer.OpRefill)
	down := errors.Is(err, origin.ErrFailed) || errors.Is(err, origin.ErrTimeout)
	switch {
	case err == nil:
	case errors.Is(err, wire.CodeNotFound):
		if c.failures.remember(k.Bytes(), err, missMemory); old != nil {
			if _, err := c.write(ctx, l, nil, wire.WriteDefault); err != nil {
				return peer.Written{}, err
			}
		}
		return peer.Written{}, err
	case down && old != nil && old.Fresh != 0 && w.Op == peer.OpRevalidate:
		c.Logger.Warn("serving a value that its origin cannot confirm", "error", err)
		next = old
		next.Fresh = time.Now().Add(retryRevalidation).UnixMilli()
	default:
		if down {
			c.failures.remember(k.Bytes(), err, failureMemory)
		}
		return peer.Written{}, err
	}
	return c.write(ctx, l, next, wire.WriteDefault)
}

func errNoOrigin(k store.Key) error {
	return wire.Errorf(wire.CodeUnsupported, "the pool %q has no origin on another node: all nodes need the same pools", k.Pool().Prefix())
}

func nameAtOrigin(k store.Key) []byte { return k.Bytes()[len(k.Pool().Prefix()):] }

// consult returns the descriptor that the origin's object calls for. It keeps the
// version and the chunks of old if the object has not changed.
func (c *Coordinator) consult(ctx context.Context, k store.Key, old *wire.Descriptor, whole bool) (next *wire.Descriptor, err error) {
	settings := c.settings(k.Pool())
	var obj origin.Object
	if !whole {
		if obj, err = settings.Origin.Stat(ctx, nameAtOrigin(k)); err != nil {
			return nil, err
		}
	}
	switch {
	case whole || obj.Size < 0:
		if next, obj, err = c.readWhole(ctx, k); err != nil {
			return nil, err
		}
		next.Validator = append([]byte{inOnePiece}, obj.Validator...)
		if old != nil && bytes.Equal(old.IDs, next.IDs) && bytes.Equal(old.Tail, next.Tail) {
			next.Version = old.Version
		}
	case obj.Size > wire.MaxValue:
		return nil, wire.Errorf(wire.CodeTooLarge, "the object at %v has %d bytes, over the limit of 1 TiB", settings.Origin, obj.Size)
	case old != nil && len(old.Validator) > 1 && bytes.Equal(old.Validator[1:], obj.Validator) && old.Size == uint64(obj.Size):
		next = old
	default:
		size := uint64(obj.Size)
		next = &wire.Descriptor{Size: size, Chunked: size, IDs: make(wire.IDs, wire.Chunks(size)*wire.IDSize)}
		if next.Validator = append([]byte{byRanges}, obj.Validator...); !obj.Ranges || obj.Validator == nil {
			next.Validator[0] = inOnePiece
		}
	}
	next.ContentType, next.Fresh = []byte(obj.ContentType), math.MaxInt64
	if settings.TTL > 0 {
		next.Fresh = time.Now().Add(settings.TTL).UnixMilli()
	}
	return next, nil
}

func (c *Coordinator) readWhole(ctx context.Context, k store.Key) (d *wire.Descriptor, obj origin.Object, err error) {
	err = c.settings(k.Pool()).Origin.ReadAll(ctx, nameAtOrigin(k), func(o origin.Object, body io.Reader) (err error) {
		obj = o
		d, err = c.Upload(ctx, k.Pool(), wire.WriteDefault, body, o.Size, nil)
		return err
	})
	if err == nil {
		err = c.commit(ctx, k.Pool(), d, wire.WriteDefault)
	}
	return d, obj, err
}

// failures remembers for a moment what an origin answered, so that the requests
// that queue for one key do not each ask it again.
type failures struct {
	mu      sync.Mutex
	entries map[wire.ChunkID]failure // by the key's hash
}

type failure struct {
	err   error
	until time.Time
}

const maxFailures = 4096

func (f *failures) remember(key []byte, err error, d time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.entries == nil || len(f.entries) >= maxFailures {
		f.entries = map[wire.ChunkID]failure{}
	}
	f.entries[wire.HashFarm.Sum(key)] = failure{err, time.Now().Add(d)}
}

func (f *failures) recall(key []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.entries[wire.HashFarm.Sum(key)]; time.Now().Before(e.until) {
		return e.err
	}
	return nil
}

func (f *failures) forget(key []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.entries, wire.HashFarm.Sum(key))
}
