package cluster

import (
	"context"
	"slices"
	"sync"
)

// inflight lets a caller wait for the operations that are under way, without
// holding up or waiting for later ones. The zero value is ready for use.
type inflight struct {
	mu      sync.Mutex
	current *generation
	closing []*generation // take no new operations, and still have some
}

// generation is the operations that began between two calls of wait.
type generation struct {
	running int
	done    chan struct{} // made when the generation is closed
}

func (f *inflight) enter() *generation {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current == nil {
		f.current = new(generation)
	}
	f.current.running++
	return f.current
}

func (f *inflight) exit(g *generation) {
	f.mu.Lock()
	defer f.mu.Unlock()
	g.running--
	if g.running == 0 && g.done != nil {
		close(g.done)
		f.closing = slices.DeleteFunc(f.closing, func(other *generation) bool { return other == g })
	}
}

func (f *inflight) wait(ctx context.Context) error {
	f.mu.Lock()
	if g := f.current; g != nil && g.running > 0 {
		g.done = make(chan struct{})
		f.closing, f.current = append(f.closing, g), nil
	}
	waiting := slices.Clone(f.closing)
	f.mu.Unlock()
	for _, g := range waiting {
		select {
		case <-g.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}
