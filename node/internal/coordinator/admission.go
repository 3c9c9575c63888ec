package coordinator

import (
	"bytes"
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/store/budget"
	"github.com/elcache/elcache/wire"
)

// When chunks stay in memory alone, too many large uploads at once would evict each other's chunks,
// and all of them would fail. So such uploads wait to be admitted. An upload's chunks spread over
// all members, which is why one member admits a pool's uploads for the whole cluster: the leader of
// the pool's prefix, taken as a key. If that member cannot be reached, the upload goes on without
// admission.

// progressInterval is how often the admitting member is told that a slow chunk is still arriving.
// After a second of silence, it considers the upload stalled.
const progressInterval = 250 * time.Millisecond

func admissionOf(op peer.AdmitOp, pool *store.Pool, name []byte) *peer.Admission {
	return &peer.Admission{Op: op, Pool: []byte(pool.Prefix()), Name: name}
}

// admit waits until there is room for the given number of further chunks of the named upload. size
// is that of the whole value, or -1 if it is not known.
func (c *Coordinator) admit(ctx context.Context, pool *store.Pool, name []byte, mode wire.WriteMode, size int64, chunks int) error {
	if !pool.MemoryOnly(mode) {
		return nil
	}
	request := admissionOf(peer.AdmitMore, pool, name)
	request.Mode, request.Size, request.Chunks = mode, size, uint32(chunks)
	ctx, cancel := context.WithTimeout(ctx, budget.MaxWait)
	defer cancel()
	if c.admits(pool) {
		return c.admitHere(ctx, request)
	}
	for ctx.Err() == nil && !c.sendAdmission(ctx, request) {
		request.Chunks = 0 // the member has counted them already
	}
	if ctx.Err() != nil {
		return wire.Errorf(wire.CodeUnavailable, "unavailable: waiting for other uploads to memory alone: %v", context.Cause(ctx))
	}
	return nil
}

// admits reports whether this node admits the pool's uploads.
func (c *Coordinator) admits(pool *store.Pool) bool {
	return c.Cluster.View().Leader(wire.KeyPoint([]byte(pool.Prefix()))) == nil
}

// sendAdmission sends a request to the admitting member. It returns false if that member says that the
// upload must keep waiting.
func (c *Coordinator) sendAdmission(ctx context.Context, request *peer.Admission) bool {
	ctx, cancel := context.WithTimeout(ctx, followWait+c.Timeout)
	defer cancel()
	reply, err := c.Cluster.AskLeader(ctx, wire.KeyPoint(request.Pool), peer.TypeAdmit, request.Append(nil), c.Peer)
	if err != nil {
		c.Logger.Debug("could not reach the member that admits uploads", "error", err)
	}
	return !bytes.Equal(reply, []byte{0})
}

func (c *Coordinator) admitHere(ctx context.Context, request *peer.Admission) error {
	pool := c.Store.Pool(request.Pool)
	capacity, err := c.Cluster.Capacity(ctx, pool, request.Mode)
	if err != nil {
		return err
	}
	return pool.AdmitUpload(ctx, request.Name, request.Mode, request.Size, int(request.Chunks), capacity)
}

func (c *Coordinator) handleAdmission(ctx context.Context, payload []byte) (_ []byte, err error) {
	var request peer.Admission
	if err := request.Parse(payload); err != nil {
		return nil, err
	}
	switch pool := c.Store.Pool(request.Pool); request.Op {
	case peer.AdmitMore:
		// The wait is short and the sender asks again, because the requests of admitted
		// uploads may be queued behind this one on the connection.
		turn, cancel := context.WithTimeout(ctx, followWait)
		defer cancel()
		err = c.admitHere(turn, &request)
		if err != nil && turn.Err() != nil {
			return []byte{0}, nil
		}
	case peer.AdmitProgress:
		pool.UploadProgressed(request.Name)
	case peer.AdmitEnd:
		pool.EndUpload(request.Name)
	}
	return []byte{1}, err
}

// ContinueUpload makes the bytes that arrive in st count as progress of the named upload, so that
// the upload keeps its admission. That lasts until the caller calls stop.
func (c *Coordinator) ContinueUpload(pool *store.Pool, name []byte, mode wire.WriteMode, st *store.Stage) (stop func()) {
	if !pool.MemoryOnly(mode) || c.admits(pool) {
		st.JoinUpload(name)
		return func() {}
	}
	ctx, cancel := context.WithCancel(c.ctx)
	request, stalled := admissionOf(peer.AdmitProgress, pool, bytes.Clone(name)), st.StalledFunc()
	var reporting sync.WaitGroup
	reporting.Go(func() {
		ticker := time.NewTicker(progressInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
			}
			if !stalled() {
				c.sendAdmission(ctx, request)
			}
		}
	})
	return func() {
		cancel()
		reporting.Wait()
	}
}

// EndUpload gives back the room of the named upload, if it has any.
func (c *Coordinator) EndUpload(pool *store.Pool, name []byte, mode wire.WriteMode) {
	pool.EndUpload(name)
	if !pool.MemoryOnly(mode) || c.admits(pool) {
		return
	}
	request := admissionOf(peer.AdmitEnd, pool, bytes.Clone(name))
	c.spawn(func(ctx context.Context) error {
		c.sendAdmission(ctx, request)
		return nil
	}, func(error) {}) // the room is also given back once the upload is silent
}

// admitInCluster makes a streamed upload ask the admitting member before each chunk, instead of
// this node's store. The caller must call end when the upload is over.
func (c *Coordinator) admitInCluster(ctx context.Context, pool *store.Pool, u *store.Upload) (end func()) {
	if c.Cluster.View().Alone() {
		return func() {}
	}
	var name []byte
	var stop func()
	u.Admit = func(st *store.Stage) error {
		if name == nil {
			name = []byte(rand.Text())
		}
		err := c.admit(ctx, pool, name, u.Mode, u.Size, 1)
		if stop == nil {
			stop = c.ContinueUpload(pool, name, u.Mode, st)
		}
		return err
	}
	return func() {
		if stop != nil {
			stop()
			c.EndUpload(pool, name, u.Mode)
		}
	}
}
