package gocache

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rogpeppe/go-internal/cache"

	"github.com/elcache/elcache/client"
)

// An action's key is the prefix and its ID in hex. Its value is the output's SHA-256, and then the output.

const (
	uploadsAtOnce = 4
	// maxQueued is how many uploads may wait before the build waits for them.
	maxQueued = 4096
	// A request may take baseTimeout, plus a second for each slowestRate bytes that it moves.
	baseTimeout = 10 * time.Second
	slowestRate = 64 << 10
)

// remote is the cluster. After one failure it is no longer used, so that a build waits for it at most once.
type remote struct {
	*Options
	ctx      context.Context
	cancel   context.CancelFunc
	failed   atomic.Bool
	readOnly atomic.Bool

	queue     chan upload
	uploading sync.WaitGroup
}

type upload struct {
	action cache.ActionID
	output cache.OutputID
	path   string
}

func startRemote(ctx context.Context, o *Options) *remote {
	r := &remote{Options: o, queue: make(chan upload, maxQueued)}
	r.ctx, r.cancel = context.WithCancel(ctx)
	r.readOnly.Store(o.ReadOnly)
	for range uploadsAtOnce {
		r.uploading.Go(func() {
			for u := range r.queue {
				r.send(u)
			}
		})
	}
	return r
}

func (r *remote) close() {
	close(r.queue)
	r.uploading.Wait()
	r.cancel()
}

func (r *remote) key(action cache.ActionID) string { return r.Prefix + hex.EncodeToString(action[:]) }

func (r *remote) giveUp(err error) {
	if !r.failed.Swap(true) {
		r.cancel()
		r.Warn(fmt.Errorf("building without the cluster: %w", err))
	}
}

func timeFor(size int64) time.Duration {
	return baseTimeout + time.Duration(size/slowestRate)*time.Second
}

// fetch copies an action's output to the local directory, and reports whether it has.
func (r *remote) fetch(action cache.ActionID, to *local) bool {
	if r.failed.Load() {
		return false
	}
	switch err := r.download(action, to); {
	case err == nil:
		return true
	case errors.Is(err, client.ErrNotFound) || errors.Is(err, client.ErrConflict): // it may go while it is read
	case errors.Is(err, errWrongHash):
		r.Warn(fmt.Errorf("passing over %s: %w", r.key(action), err))
	default:
		r.giveUp(err)
	}
	return false
}

func (r *remote) download(action cache.ActionID, to *local) (err error) {
	ctx, cancel := context.WithCancelCause(r.ctx)
	defer cancel(nil)
	limit := time.AfterFunc(baseTimeout, func() { cancel(errors.New("the cluster does not answer in time")) })
	defer limit.Stop()
	value, err := r.Client.Open(ctx, r.key(action))
	if err != nil {
		return errors.Join(err, context.Cause(ctx))
	}
	defer func() { err = errors.Join(err, value.Close()) }()
	limit.Reset(timeFor(value.Size()))
	sum := make([]byte, min(cache.HashSize, value.Size()))
	if _, err := io.ReadFull(value, sum); err != nil {
		return err
	}
	_, err = to.add(action, sum, value)
	return err
}

func (r *remote) upload(u upload) {
	if !r.readOnly.Load() {
		r.queue <- u
	}
}

func (r *remote) send(u upload) {
	if r.failed.Load() || r.readOnly.Load() {
		return
	}
	switch err := r.put(u); {
	case err == nil:
	case errors.Is(err, client.ErrUnauthorized) || errors.Is(err, client.ErrUnsupported):
		if !r.readOnly.Swap(true) {
			r.Warn(fmt.Errorf("uploading nothing, as with --read-only: %w", err))
		}
	case errors.Is(err, client.ErrTooLarge) || errors.Is(err, os.ErrNotExist):
		r.Warn(fmt.Errorf("not uploading %s: %w", r.key(u.action), err))
	default:
		r.giveUp(err)
	}
}

func (r *remote) put(u upload) (err error) {
	f, err := os.Open(u.path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.ctx, timeFor(info.Size()))
	defer cancel()
	value := sized{io.MultiReader(bytes.NewReader(u.output[:]), f), cache.HashSize + int(info.Size())}
	_, err = r.Client.PutFrom(ctx, r.key(u.action), value)
	return err
}

// sized tells the client a value's length, so that one which cannot fit evicts nothing.
type sized struct {
	io.Reader
	size int
}

func (s sized) Len() int { return s.size }
