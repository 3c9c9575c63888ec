package governor

import (
	"errors"
	"net"
	"strings"

	"golang.org/x/sys/unix"
)

// maxUnsent bounds what the kernel queues for a client that is not reading, which
// would be 4 MiB. Bytes in flight do not count, so a long link stays full.
const maxUnsent = 512 << 10

// tune sets the options of an accepted socket.
func tune(conn net.Conn) error {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
		if peer, _ := conn.RemoteAddr().(*net.TCPAddr); peer != nil && peer.IP.IsLoopback() {
			err = errors.Join(err, disablePacing(int(fd)))
		}
	})
	return errors.Join(controlErr, err)
}

// disablePacing takes BBR off a connection over loopback. There is no link to protect,
// and its pacing timers cost a third of the throughput. Any user may choose Reno.
func disablePacing(fd int) error {
	name, err := unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
	if !strings.HasPrefix(name, "bbr") {
		return err
	}
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
}
