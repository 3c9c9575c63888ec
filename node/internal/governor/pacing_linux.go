package governor

import (
	"errors"
	"net"
	"strings"

	"golang.org/x/sys/unix"
)

// unpace takes BBR off a connection over loopback. There is no link to protect,
// and its pacing timers cost a third of the throughput. Any user may choose Reno.
func unpace(conn net.Conn) error {
	tcp, ok := conn.(*net.TCPConn)
	if peer, _ := conn.RemoteAddr().(*net.TCPAddr); !ok || peer == nil || !peer.IP.IsLoopback() {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		var name string
		if name, err = unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION); strings.HasPrefix(name, "bbr") {
			err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
		}
	})
	return errors.Join(controlErr, err)
}
