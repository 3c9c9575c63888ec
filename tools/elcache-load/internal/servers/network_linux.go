package servers

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// isolatedVariable tells the process that RunIsolated starts where it is.
const isolatedVariable = "ELCACHE_LOAD_ISOLATED"

// RunIsolated runs this program again in a new network namespace, since a running Go
// program cannot move its threads into one. If that is refused, the error is ErrNoNamespace.
func RunIsolated(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), isolatedVariable+"=1"), stdout, stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // it has servers to stop
	attr := &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET, Pdeathsig: syscall.SIGTERM}
	if uid, gid := os.Geteuid(), os.Getegid(); uid != 0 {
		// A user keeps their own IDs, and has these rights over the new namespaces only.
		attr.Cloneflags |= unix.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{ContainerID: uid, HostID: uid, Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{ContainerID: gid, HostID: gid, Size: 1}}
		attr.AmbientCaps = []uintptr{unix.CAP_NET_ADMIN, unix.CAP_SYS_ADMIN}
	}
	cmd.SysProcAttr = attr
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("%w: %w", ErrNoNamespace, err)
	}
	return cmd.Wait()
}

// Isolated reports whether RunIsolated started this process.
func Isolated() bool { return os.Getenv(isolatedVariable) != "" }

// SetUpNetwork brings up the loopback of a new namespace, and gives all of its sockets one
// congestion control. It changes no network that is in use. If the system lets
// a process make a namespace but not change it, the error is ErrNoNamespace.
func SetUpNetwork(congestion string) error {
	interfaces, err := net.Interfaces()
	if err != nil {
		return err
	}
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 {
			return fmt.Errorf("%s is set, but the network is not new: %s is up", isolatedVariable, i.Name)
		}
	}
	if err := raiseLoopback(); err != nil {
		return fmt.Errorf("%w: bring up its loopback: %w", ErrNoNamespace, err)
	}
	file, err := os.OpenFile(congestionFile, os.O_WRONLY, 0)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNoNamespace, err)
	}
	_, err = file.WriteString(congestion)
	if err != nil {
		err = fmt.Errorf("%q is not in net.ipv4.tcp_allowed_congestion_control: %w", congestion, err)
	}
	return errors.Join(err, file.Close())
}

func raiseLoopback() error {
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK)
	return errors.Join(unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request), unix.Close(fd))
}

// namespace is a second network namespace, at the far end of a veth pair.
type namespace struct {
	file   *os.File
	ip     string // the program's path
	joined bool   // the pair exists
}

const threadNamespace = "/proc/thread-self/ns/net"

// visit calls do on a thread that move has put into another namespace.
func visit(move, do func() error) error {
	runtime.LockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	err = move()
	if err == nil {
		err = do()
	}
	// A thread that cannot go back stays locked, so that no other goroutine gets it.
	backErr := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET)
	if backErr == nil {
		runtime.UnlockOSThread()
	}
	return errors.Join(err, backErr, home.Close())
}

// enter calls do in n, or where the caller is if n is nil. A process that do starts stays there.
func (n *namespace) enter(do func() error) error {
	if n == nil {
		return do()
	}
	return visit(func() error { return unix.Setns(int(n.file.Fd()), unix.CLONE_NEWNET) }, do)
}

func (n *namespace) configure(ctx context.Context, commands ...string) error {
	cmd := exec.CommandContext(ctx, n.ip, "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("ip: %w: %s", err, bytes.TrimSpace(out))
	}
	return nil
}

// close removes the pair itself, because the kernel would do that only some time later.
func (n *namespace) close() (err error) {
	if n == nil {
		return nil
	}
	if n.joined {
		err = n.configure(context.Background(), "link delete load")
	}
	return errors.Join(err, n.file.Close())
}

// UseVeth puts the servers that g starts, until the next Clear, in a namespace of their
// own at the far end of a veth pair. It needs IP, and a process that is Isolated.
func (g *Group) UseVeth(ctx context.Context) error {
	if !Isolated() {
		return ErrNoNamespace
	}
	n, congestion := &namespace{ip: g.paths[IP]}, Congestion()
	err := visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		err = SetUpNetwork(congestion)
		if err == nil {
			n.file, err = os.Open(threadNamespace)
		}
		return err
	})
	if err != nil {
		return err
	}
	g.far = n
	err = n.configure(ctx, fmt.Sprintf("link add load type veth peer name servers netns /proc/%d/fd/%d", os.Getpid(), n.file.Fd()))
	if err != nil {
		return err
	}
	n.joined = true
	if err := n.configure(ctx, "address add "+vethLoadHost+"/30 dev load", "link set load up"); err != nil {
		return err
	}
	return n.enter(func() error {
		return n.configure(ctx, "address add "+vethHost+"/30 dev servers", "link set servers up")
	})
}
