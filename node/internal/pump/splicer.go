package pump

import (
	"errors"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/elcache/elcache/store"
)

// maxPipes bounds the pipes. By default Linux allows a user 64 pipes of this size, and most should
// be left to other programs.
const maxPipes = 16

// Splicer lets a node's sockets send the store's memory itself, where a write would copy it.
// What it cannot splice is copied, and so is everything with a nil Splicer.
//
// The kernel keeps a spliced page after the store has discarded it. Any page might be
// evicted next, so all that sockets have yet to send count against one limit.
type Splicer struct {
	store    *store.Store
	log      *slog.Logger
	maxPages int
	linger   time.Duration // how long the pages of a closed socket still count
	pipes    chan *pipe    // those not in use; a sender has one only while it makes system calls

	sent    atomic.Uint64
	refused atomic.Bool // the system does not splice

	mu    sync.Mutex
	pages map[store.PageID]int // how many sockets have each
}

// NewSplicer returns a splicer for a store of the given memory size. stall is the node's stall
// timeout.
func NewSplicer(st *store.Store, memory int64, stall time.Duration, log *slog.Logger) *Splicer {
	s := &Splicer{
		store: st, log: log, maxPages: int((16<<20 + memory/8) / store.PageSize), linger: stall,
		pipes: make(chan *pipe, min(runtime.GOMAXPROCS(0)+1, maxPipes)), pages: map[store.PageID]int{},
	}
	for range cap(s.pipes) {
		s.pipes <- new(pipe)
	}
	return s
}

// Close closes the pipes. Later sends copy.
func (s *Splicer) Close() {
	for range cap(s.pipes) {
		(<-s.pipes).close()
	}
}

// Sent returns how many bytes have been spliced.
func (s *Splicer) Sent() uint64 {
	if s == nil {
		return 0
	}
	return s.sent.Load()
}

// Held returns the size of the pages that sockets may have yet to send.
func (s *Splicer) Held() int64 {
	if s == nil {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.pages)) * store.PageSize
}

// addPage counts one more socket that has the page queued. It reports false if a new page would be
// over the limit.
func (s *Splicer) addPage(page store.PageID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pages[page] == 0 && len(s.pages) >= s.maxPages {
		return false
	}
	s.pages[page]++
	return true
}

func (s *Splicer) removePages(list []queuedPage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range list {
		s.pages[h.page]--
		if s.pages[h.page] == 0 {
			delete(s.pages, h.page)
		}
	}
}

// takePipe returns an empty pipe, or nil. It never waits.
func (s *Splicer) takePipe() *pipe {
	select {
	case p := <-s.pipes:
		if err := p.open(); err != nil {
			s.log.Debug("copying for want of a pipe", "error", err)
			s.pipes <- p
			return nil
		}
		return p
	default:
		return nil
	}
}

// disable turns splicing off for good, unless the cause is a passing lack of memory.
func (s *Splicer) disable(cause error) {
	if !errors.Is(cause, syscall.ENOMEM) && !s.refused.Swap(true) {
		s.log.Info("large values are copied to sockets, since this system refuses to splice them", "error", cause)
	}
}
