package client

import (
	"context"
	"sync"
	"time"

	"github.com/elcache/elcache/wire"
)

// A cluster evicts a value's chunks together, and the values that were read last stay longest.
// No node sees the whole of a read that goes to the chunks' owners, so the client reports it to
// the key's owner. That is only advice: no call waits for it, or fails with it.

const (
	maxReports    = 16
	reportTimeout = time.Second
)

// reports bounds the reports that are under way, and lets Close wait for them.
type reports struct {
	mu      sync.Mutex
	count   int
	closed  bool
	running sync.WaitGroup
}

// start runs send in the background, unless too many are under way.
func (r *reports) start(send func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || r.count == maxReports {
		return
	}
	r.count++
	r.running.Go(func() {
		send()
		r.mu.Lock()
		defer r.mu.Unlock()
		r.count--
	})
}

// close waits for those under way, so that a program's last read counts too.
func (r *reports) close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	r.running.Wait()
}

// recordRead adds a piece to the run that has been read in sequence. At the end of the download,
// it reports the run if that spans several chunks.
func (d *download) recordRead(p *piece) {
	if p.offset != d.run.Offset+d.run.Length {
		d.run = wire.Range{Offset: p.offset}
	}
	d.run.Length += uint64(len(p.buf))
	if d.run.Offset+d.run.Length < d.end || d.end <= chunkEnd(d.run.Offset) || d.excerpt == nil || d.get.NoPromote {
		return
	}
	client, get := d.client, wire.Get{Key: d.get.Key, Range: d.run, Version: d.get.Version, Brief: true, Continued: true}
	d.run = wire.Range{}
	client.reports.start(func() {
		ctx, cancel := context.WithTimeout(context.Background(), reportTimeout)
		defer cancel()
		_, _ = client.check(ctx, get) // the read has succeeded whatever this says
	})
}
