package governor

import (
	"errors"
	"log/slog"
	"net"
	"time"
)

// Accept returns the next connection, or an error once l is closed. It outlasts
// every other failure, such as running out of file descriptors.
func Accept(l net.Listener, log *slog.Logger) (net.Conn, error) {
	for delay := 5 * time.Millisecond; ; delay = min(2*delay, 500*time.Millisecond) {
		conn, err := l.Accept()
		if err == nil {
			if err := tune(conn); err != nil {
				log.Debug("a connection keeps its default socket options", "error", err)
			}
			return conn, nil
		}
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if delay == 5*time.Millisecond {
			log.Warn("cannot accept connections for now", "address", l.Addr(), "error", err)
		}
		time.Sleep(delay)
	}
}
