package httpserver

import (
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// watchDelay is how long a request runs, at least, before its client is watched.
const watchDelay = halfClosePoll / 4

// watch does for a directConn what watchClient does under net/http: it notices a client that
// leaves during a slow request. Most requests end too soon to need that. So a request only sets a
// flag, and a timer starts to watch once it has seen the same request twice.
type watch struct {
	conn *conn

	mu      sync.Mutex
	timer   *time.Timer
	armed   bool
	serving bool
	seen    bool // the timer has fired during this request
	// While the client is watched, closing answered ends that, and ended is closed in reply.
	answered, ended chan struct{}
}

func (w *watch) begin() {
	w.conn.earlyByte.allow()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.serving, w.seen = true, false
	switch {
	case w.timer == nil:
		w.timer = time.AfterFunc(watchDelay, w.tick)
	case !w.armed:
		w.timer.Reset(watchDelay)
	}
	w.armed = true
}

func (w *watch) end() {
	w.mu.Lock()
	answered, ended := w.answered, w.ended
	w.serving, w.answered, w.ended = false, nil, nil
	w.mu.Unlock()
	if answered == nil {
		return
	}
	close(answered)
	w.conn.endRead()
	<-ended
}

func (w *watch) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.serving && !w.seen {
		w.seen = true
		w.timer.Reset(watchDelay)
		return
	}
	w.armed = false
	if !w.serving {
		return
	}
	answered, ended := make(chan struct{}), make(chan struct{})
	w.answered, w.ended = answered, ended
	_ = w.conn.SetReadDeadline(time.Time{}) // on a closed socket, the read reports it
	go func() {
		defer close(ended)
		if w.conn.awaitEndOfInput() {
			w.conn.pollUntil(answered)
		}
	}()
}

// awaitEndOfInput reports true once the client has stopped sending. It reports false if the
// client sends more, which is left in the socket, or if reading is ended on this side.
func (c *conn) awaitEndOfInput() bool {
	raw, err := c.Conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return false
	}
	var n int
	err = raw.Read(func(fd uintptr) bool {
		var err error
		n, _, err = unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK)
		return !errors.Is(err, unix.EAGAIN)
	})
	return err == nil && n <= 0
}
