// Package faultfs is a filesystem in memory for tests. It can fail, hang, fill
// up, and lose its process or its power at any operation.
package faultfs

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"sync"
)

// ErrKilled is what every operation returns once the process is dead.
var ErrKilled = errors.New("the process was killed")

// Op is an operation that is about to happen.
type Op struct {
	// Kind is open, read, write, truncate, sync, stat, lock, mkdir, remove,
	// rename, link, list, settime, syncdir or free.
	Kind string
	Path string
}

// FS is one process's view of a volume. It implements vfs.FS.
type FS struct {
	*volume
	hook   func(Op) error
	ops    int
	killAt int // 0: never
	dead   bool
}

type volume struct {
	mu       sync.Mutex
	root     *node
	inodes   uint64
	clock    int64
	used     int64
	peak     int64
	capacity int64
	noDirect bool
}

// New returns an empty filesystem with room for a tebibyte.
func New() *FS {
	v := &volume{capacity: 1 << 40}
	v.root = v.newNode(true)
	return &FS{volume: v}
}

func (f *FS) locked(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

// Inject calls hook before each operation, with no lock held. The hook may
// block, and an error from it fails the operation. A nil hook ends the faults.
func (f *FS) Inject(hook func(Op) error) { f.locked(func() { f.hook = hook }) }

// Fail makes every operation fail with err. A nil err ends the faults.
func (f *FS) Fail(err error) { f.Inject(func(Op) error { return err }) }

// Hang makes every operation wait until resume is called.
func (f *FS) Hang() (resume func()) {
	resumed := make(chan struct{})
	f.Inject(func(Op) error { <-resumed; return nil })
	return sync.OnceFunc(func() { close(resumed) })
}

// SetCapacity sets the size of the volume. What would go past it gets ENOSPC.
func (f *FS) SetCapacity(bytes int64) { f.locked(func() { f.capacity = bytes }) }

// RefuseDirect makes the volume one that has no O_DIRECT.
func (f *FS) RefuseDirect() { f.locked(func() { f.noDirect = true }) }

// KillAt kills the process at the n-th operation from now, counting from 1. If
// that is a write, half of it happens.
func (f *FS) KillAt(n int) { f.locked(func() { f.killAt = f.ops + n }) }

// Killed reports whether the process is dead.
func (f *FS) Killed() (dead bool) {
	f.locked(func() { dead = f.dead })
	return dead
}

// Ops returns the number of operations so far.
func (f *FS) Ops() (n int) {
	f.locked(func() { n = f.ops })
	return n
}

// Used returns what du would count for the volume now, and the most that it
// would have counted at any moment since the last call.
func (f *FS) Used() (now, peak int64) {
	f.locked(func() { now, peak, f.peak = f.used, f.peak, f.used })
	return now, peak
}

// Restart kills the process and returns the view of the next one, which finds
// everything that was written.
func (f *FS) Restart() *FS {
	f.locked(func() { f.dead = true })
	return &FS{volume: f.volume}
}

// PowerCut is Restart after a loss of power. Of the sectors, lengths and
// directory entries that were not synced, seed chooses which survive.
func (f *FS) PowerCut(seed uint64) *FS {
	f.locked(func() {
		f.dead, f.used = true, 0
		rng := rand.New(rand.NewPCG(seed, 0))
		f.applyPowerCut(f.root, rng, []float64{0, 0.5, 0.5, 0.9}[rng.IntN(4)], map[*node]bool{})
	})
	return &FS{volume: f.volume}
}

// do runs one operation under the volume's lock.
func (f *FS) do(kind, path string, op func() error) error {
	return f.doOrDie(kind, path, op, func() {})
}

// doOrDie is do, but if the process is killed at this operation, it runs onKill instead of
// op.
func (f *FS) doOrDie(kind, path string, op func() error, onKill func()) (err error) {
	var hook func(Op) error
	f.locked(func() { hook = f.hook })
	if hook != nil {
		err = hook(Op{Kind: kind, Path: path})
	}
	f.locked(func() {
		f.ops++
		if f.ops == f.killAt && !f.dead {
			f.dead = true
			onKill()
		}
		if f.dead {
			err = ErrKilled
		}
		if err == nil {
			err = op()
		}
	})
	if err != nil {
		return &fs.PathError{Op: kind, Path: path, Err: err}
	}
	return nil
}
