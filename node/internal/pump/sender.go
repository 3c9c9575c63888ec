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
	// minSplice is the least that repays the further system calls.
	minSplice = 128 << 10
	// maxHeld is the most pages that one socket counts for. They cover a send buffer of 30 MiB.
	maxHeld = 16
	// settleEvery is how often a socket that has pages is asked what it has sent.
	settleEvery = 200 * time.Millisecond
	// maxRun is the most parts for one system call.
	maxRun = Window/wire.BlockSize + 2
)

// errNoSplice is a refusal by the system, and no fault of the socket's.
var errNoSplice = errors.New("cannot splice")

// heldPage is a page that a socket has, until it has delivered so many of the sender's bytes.
type heldPage struct {
	page  store.PageID
	until uint64
}

// sender writes to one socket, and splices what it may.
type sender struct {
	splicer *Splicer
	raw     syscall.RawConn
	admit   func(store.PageID) bool // hold, bound once

	mu             sync.Mutex
	fd             int // during send
	probed, splice bool
	written        uint64
	held           []heldPage // in the order of until
	fresh          int        // so many at the end of held belong to the run that is being sent
	timer          *time.Timer
}

func newSender(s *Splicer, raw syscall.RawConn) *sender {
	w := &sender{splicer: s, raw: raw}
	w.admit = w.hold
	return w
}

// send writes parts until the socket is full, and returns those that are left. It changes the list.
func (w *sender) send(fd int, parts [][]byte) (rest [][]byte, sent int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fd = fd
	var p *pipe
	if length(parts) >= minSplice && w.maySplice() {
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
			full = n < length(run)
		}
		if errors.Is(err, errNoSplice) {
			w.splicer.giveUp(err)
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
		w.probed, w.splice = true, splicePays(w.fd)
	}
	return w.splice
}

// nextRun returns the first parts, as far as all are to be spliced or all to be copied.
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

// hold counts a page as the socket's, if the limits allow.
func (w *sender) hold(page store.PageID) bool {
	i := slices.IndexFunc(w.held, func(h heldPage) bool { return h.page == page })
	switch {
	case i >= len(w.held)-w.fresh:
		return true
	case i >= 0:
		w.held = slices.Delete(w.held, i, i+1)
	default:
		if len(w.held) > w.fresh {
			w.releaseDelivered(unacknowledged(w.fd))
		}
		if len(w.held) == maxHeld || !w.splicer.hold(page) {
			return false
		}
	}
	w.held, w.fresh = append(w.held, heldPage{page: page}), w.fresh+1
	if w.timer == nil {
		w.timer = time.AfterFunc(settleEvery, w.tick)
	}
	return true
}

func (w *sender) wrote(n int) {
	w.written += uint64(n)
	for ; w.fresh > 0; w.fresh-- {
		w.held[len(w.held)-w.fresh].until = w.written
	}
}

// releaseDelivered ends the count of the pages that lie before the socket's queue. Bytes that
// others have written to the socket only make it later.
func (w *sender) releaseDelivered(queued int) {
	n := 0
	for n < len(w.held)-w.fresh && w.written-w.held[n].until >= uint64(queued) {
		n++
	}
	if n > 0 {
		w.splicer.release(w.held[:n])
		w.held = slices.Delete(w.held, 0, n)
	}
}

// settle is to be called just before the socket is closed, since nobody can ask after that.
// It releases what has been delivered. The rest counts for the linger time, so the kernel is
// told to wait no longer than that for a client that has stalled.
func (w *sender) settle() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.held) == 0 {
		return
	}
	_ = w.raw.Control(func(fd uintptr) { // it may be closed already
		w.releaseDelivered(unacknowledged(int(fd)))
		if len(w.held) == 0 {
			return
		}
		if err := limitStall(int(fd), w.splicer.linger); err != nil {
			w.splicer.log.Debug("a closed socket may keep its pages for longer than they count", "error", err)
		}
	})
}

func (w *sender) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	open := w.raw.Control(func(fd uintptr) { w.releaseDelivered(unacknowledged(int(fd))) }) == nil
	switch s, held := w.splicer, w.held; {
	case len(held) == 0:
		w.timer = nil
	case open:
		w.timer.Reset(settleEvery)
	default: // the kernel goes on sending for a while
		w.held, w.timer = nil, nil
		time.AfterFunc(s.linger, func() { s.release(held) })
	}
}

func length(parts [][]byte) (n int) {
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
