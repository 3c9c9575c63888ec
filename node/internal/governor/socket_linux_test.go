package governor

import (
	"errors"
	"log/slog"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestLoopbackConnectionsAreNotPaced(t *testing.T) {
	var refused error
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			refused = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
		})
	}}
	l, err := config.Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close() //nolint:errcheck // nothing was written
	if refused != nil {
		t.Skip("this kernel gives no BBR:", refused)
	}
	client, conn := connect(t, l)
	file, err := conn.(*net.TCPConn).File()
	if err != nil {
		t.Fatal(err)
	}
	name, err := unix.GetsockoptString(int(file.Fd()), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	err = errors.Join(err, file.Close(), conn.Close(), client.Close())
	if err != nil || name != "reno" {
		t.Errorf("the congestion control is %q, %v", name, err)
	}
}

func TestTheKernelQueuesLittleForAStalledClient(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	client, conn := connect(t, l)
	err = errors.Join(client.(*net.TCPConn).SetReadBuffer(64<<10), conn.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
	taken, full := conn.Write(make([]byte, 8<<20))
	if !errors.Is(full, os.ErrDeadlineExceeded) || taken > 2*maxUnsent {
		t.Errorf("the kernel took %d bytes: %v", taken, full)
	}
	err = errors.Join(err, conn.Close(), client.Close(), l.Close())
	if err != nil {
		t.Error(err)
	}
}

// connect returns both ends of a new connection to l.
func connect(t *testing.T, l net.Listener) (client, accepted net.Conn) {
	t.Helper()
	client, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	accepted, err = Accept(l, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return client, accepted
}
