package pump

import (
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

const (
	// minSplice is the smallest write for which splicing saves more than its extra system calls
	// cost.
	minSplice = 64 << 10
	// maxSocketPages is the most spliced pages that one socket may have queued. They cover a send
	// buffer of 30 MiB.
	maxSocketPages = 16
	// pollInterval is how often a socket with queued pages is asked how much it has delivered.
	pollInterval = 200 * time.Millisecond
	// maxRun is the most parts for one system call.
	maxRun = Window/wire.BlockSize + 2
)

// errNoSplice means that the system refuses to splice. The socket itself is sound, so the bytes
// can be copied.
var errNoSplice = errors.New("cannot splice")

// queuedPage is a spliced page that the kernel may still refer to. It is free once the socket has
// delivered the sender's bytes up to the offset until.
type queuedPage struct {
	page  store.PageID
	until uint64
}

// sender writes to one socket, and splices what it may.
type sender struct {
	splicer *Splicer
	raw     syscall.RawConn
	admit   func(store.PageID) bool // trackPage, bound once to save an allocation

	mu             sync.Mutex
	fd             int  // during send
	probed, splice bool // whether spliceIsFaster has been asked, and its answer
	written        uint64
	pages          []queuedPage // in the order of until
	current        int          // how many at the end of pages belong to the run that is being sent
	timer          *time.Timer
}

func newSender(s *Splicer, raw syscall.RawConn) *sender {
	w := &sender{splicer: s, raw: raw}
	w.admit = w.trackPage
	return w
}

// send writes parts until the socket is full, and returns those that are left. It changes the list.
func (w *sender) send(fd int, parts [][]byte) (rest [][]byte, sent int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fd = fd
	var p *pipe
	if Length(parts) >= minSplice && w.maySplice() {
		p = w.splicer.takePipe()
	}
	if p != nil {
		defer func(p *pipe) { w.splicer.pipes <- p }(p)
	}
	parts = skip(parts, 0)
	corked := false
	defer func() {
		if corked {
			err = errors.Join(err, cork(fd, false))
		}
	}()
	for full := false; len(parts) > 0 && !full && err == nil; {
		run, spliced := w.nextRun(parts, p != nil)
		if !corked && p != nil && (spliced || len(run) < len(parts)) {
			corked = cork(fd, true) == nil // without it there are only more packets
		}
		var n int
		if spliced {
			n, full, err = p.send(fd, run)
			w.splicer.sent.Add(uint64(n))
		} else {
			n, err = writeOnce(fd, run)
			full = n < Length(run)
		}
		if errors.Is(err, errNoSplice) {
			w.splicer.disable(err)
			p, err = nil, nil
		}
		parts, sent = skip(parts, n), sent+n
		w.wrote(n)
	}
	return parts, sent, err
}

func (w *sender) maySplice() bool {
	if w.splicer == nil || w.splicer.refused.Load() {
		return false
	}
	if !w.probed {
		w.probed, w.splice = true, spliceIsFaster(w.fd)
	}
	return w.splice
}

// nextRun returns the longest prefix of parts that is to be either all spliced or all copied.
func (w *sender) nextRun(parts [][]byte, hasPipe bool) (run [][]byte, spliced bool) {
	parts = parts[:min(len(parts), maxRun)]
	if !hasPipe {
		return parts, false
	}
	spliced = w.splicer.store.AllowSplice(parts[0], w.admit)
	n := 1
	for n < len(parts) && w.splicer.store.AllowSplice(parts[n], w.admit) == spliced {
		n++
	}
	return parts[:n], spliced
}

// trackPage counts a page as queued on this socket. It reports false if a limit forbids that, and
// the page's bytes are then copied.
func (w *sender) trackPage(page store.PageID) bool {
	i := slices.IndexFunc(w.pages, func(h queuedPage) bool { return h.page == page })
	switch {
	case i >= len(w.pages)-w.current:
		return true
	case i >= 0:
		w.pages = slices.Delete(w.pages, i, i+1)
	default:
		if len(w.pages) > w.current {
			w.releaseDelivered(unacknowledged(w.fd))
		}
		if len(w.pages) == maxSocketPages || !w.splicer.addPage(page) {
			return false
		}
	}
	w.pages, w.current = append(w.pages, queuedPage{page: page}), w.current+1
	if w.timer == nil {
		w.timer = time.AfterFunc(pollInterval, w.tick)
	}
	return true
}

// wrote records n more bytes, and marks the current run's pages as ending there.
func (w *sender) wrote(n int) {
	w.written += uint64(n)
	for ; w.current > 0; w.current-- {
		w.pages[len(w.pages)-w.current].until = w.written
	}
}

// releaseDelivered stops counting the pages that the socket has delivered, given how many bytes it
// still has queued. Bytes that others have written to the socket only delay that, which is safe.
func (w *sender) releaseDelivered(queued int) {
	n := 0
	for n < len(w.pages)-w.current && w.written-w.pages[n].until >= uint64(queued) {
		n++
	}
	if n > 0 {
		w.splicer.removePages(w.pages[:n])
		w.pages = slices.Delete(w.pages, 0, n)
	}
}

// beforeClose releases the pages that have been delivered, since a closed socket cannot be asked.
// The others go on counting for the Splicer's linger time. So that this is an upper bound, it
// tells the kernel to give up on a stalled client after the same time.
func (w *sender) beforeClose() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.pages) == 0 {
		return
	}
	_ = w.raw.Control(func(fd uintptr) { // it may be closed already
		w.releaseDelivered(unacknowledged(int(fd)))
		if len(w.pages) == 0 {
			return
		}
		if err := limitStall(int(fd), w.splicer.linger); err != nil {
			w.splicer.log.Debug("a closed socket may keep its pages for longer than they count", "error", err)
		}
	})
}

// tick releases delivered pages while nothing is being sent.
func (w *sender) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	open := w.raw.Control(func(fd uintptr) { w.releaseDelivered(unacknowledged(int(fd))) }) == nil
	switch s, pages := w.splicer, w.pages; {
	case len(pages) == 0:
		w.timer = nil
	case open:
		w.timer.Reset(pollInterval)
	default: // the kernel goes on sending for a while
		w.pages, w.timer = nil, nil
		time.AfterFunc(s.linger, func() { s.removePages(pages) })
	}
}

// Length returns the total size of parts.
func Length(parts [][]byte) (n int) {
	for _, part := range parts {
		n += len(part)
	}
	return n
}

// skip returns what is left of parts after n bytes. It changes the list.
func skip(parts [][]byte, n int) [][]byte {
	for len(parts) > 0 && n >= len(parts[0]) {
		n, parts = n-len(parts[0]), parts[1:]
	}
	if len(parts) > 0 {
		parts[0] = parts[0][n:]
	}
	return parts
}
