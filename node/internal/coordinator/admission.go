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

// Without a disk, too many large uploads at once would evict each other's chunks. An upload's
// chunks go to all members, so one of them admits a pool's uploads for the whole cluster: the
// one that leads the pool's prefix. If it cannot be asked, an upload goes on unadmitted.

// progressInterval is how often that member hears that a slow chunk is still arriving. It
// takes an upload for stalled after a second.
const progressInterval = 250 * time.Millisecond

func claimOf(op peer.AdmitOp, pool *store.Pool, name []byte) *peer.Admission {
	return &peer.Admission{Op: op, Pool: []byte(pool.Prefix()), Name: name}
}

// admit waits until there is room for so many more chunks of an upload, whose size may be -1.
func (c *Coordinator) admit(ctx context.Context, pool *store.Pool, name []byte, mode wire.WriteMode, size int64, chunks int) error {
	if !pool.MemoryOnly(mode) {
		return nil
	}
	claim := claimOf(peer.AdmitMore, pool, name)
	claim.Mode, claim.Size, claim.Chunks = mode, size, uint32(chunks)
	ctx, cancel := context.WithTimeout(ctx, budget.MaxWait)
	defer cancel()
	if c.admits(pool) {
		return c.admitHere(ctx, claim)
	}
	for ctx.Err() == nil && !c.sendClaim(ctx, claim) {
		claim.Chunks = 0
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

// sendClaim reports false if the upload has to wait on.
func (c *Coordinator) sendClaim(ctx context.Context, claim *peer.Admission) bool {
	ctx, cancel := context.WithTimeout(ctx, followWait+c.Timeout)
	defer cancel()
	reply, err := c.Cluster.AskLeader(ctx, wire.KeyPoint(claim.Pool), peer.TypeAdmit, claim.Append(nil), c.Peer)
	if err != nil {
		c.Logger.Debug("could not reach the member that admits uploads", "error", err)
	}
	return !bytes.Equal(reply, []byte{0})
}

func (c *Coordinator) admitHere(ctx context.Context, claim *peer.Admission) error {
	pool := c.Store.Pool(claim.Pool)
	capacity, err := c.Cluster.Capacity(ctx, pool, claim.Mode)
	if err != nil {
		return err
	}
	return pool.AdmitUpload(ctx, claim.Name, claim.Mode, claim.Size, int(claim.Chunks), capacity)
}

func (c *Coordinator) handleClaim(ctx context.Context, payload []byte) (_ []byte, err error) {
	var claim peer.Admission
	if err := claim.Parse(payload); err != nil {
		return nil, err
	}
	switch pool := c.Store.Pool(claim.Pool); claim.Op {
	case peer.AdmitMore: // the requests of admitted uploads may be behind this one
		turn, cancel := context.WithTimeout(ctx, followWait)
		defer cancel()
		err = c.admitHere(turn, &claim)
		if err != nil && turn.Err() != nil {
			return []byte{0}, nil
		}
	case peer.AdmitProgress:
		pool.UploadProgressed(claim.Name)
	case peer.AdmitEnd:
		pool.EndUpload(claim.Name)
	}
	return []byte{1}, err
}

// ContinueUpload makes a stage's progress count as that of the named upload, until stop.
func (c *Coordinator) ContinueUpload(pool *store.Pool, name []byte, mode wire.WriteMode, st *store.Stage) (stop func()) {
	if !pool.MemoryOnly(mode) || c.admits(pool) {
		st.JoinUpload(name)
		return func() {}
	}
	ctx, cancel := context.WithCancel(c.ctx)
	claim, stalled := claimOf(peer.AdmitProgress, pool, bytes.Clone(name)), st.StalledFunc()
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
				c.sendClaim(ctx, claim)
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
	claim := claimOf(peer.AdmitEnd, pool, bytes.Clone(name))
	c.spawn(func(ctx context.Context) error {
		c.sendClaim(ctx, claim)
		return nil
	}, func(error) {}) // the room is also given back once the upload is silent
}

// admitInCluster has the cluster admit a stream, in place of this node's store. The caller
// must call end.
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
