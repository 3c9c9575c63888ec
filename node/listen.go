package node

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"
)

// listeners are a node's sockets. All but elca are nil if they are switched off.
type listeners struct {
	elca, unix, http, s3 net.Listener
}

// listen opens all of the configured sockets, or none.
func listen(cfg *Config) (l listeners, err error) {
	open := func(setting, network, address string) net.Listener {
		if err != nil || address == "" {
			return nil
		}
		var opened net.Listener
		if network == "unix" {
			err = clearStaleSocket(address)
		}
		if err == nil {
			opened, err = net.Listen(network, address)
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", setting, err)
		}
		return opened
	}
	l.elca = open("node.listen", "tcp", cfg.Node.Listen)
	l.http = open("node.http", "tcp", cfg.Node.HTTP)
	l.s3 = open("s3.listen", "tcp", cfg.S3.Listen)
	l.unix = open("node.socket", "unix", cfg.Node.Socket)
	if err != nil {
		return listeners{}, errors.Join(err, l.close())
	}
	return l, nil
}

// clearStaleSocket removes the socket that a killed node has left at path. It never removes another
// kind of file, or a socket that a process still listens on.
func clearStaleSocket(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket", path)
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		err = conn.Close()
	}
	return errors.Join(fmt.Errorf("%s is in use", path), err)
}

func (l listeners) forELCA() []net.Listener {
	if l.unix == nil {
		return []net.Listener{l.elca}
	}
	return []net.Listener{l.elca, l.unix}
}

// close closes the listeners. It is no error that a server has closed one already.
func (l listeners) close() (err error) {
	for _, each := range []net.Listener{l.elca, l.unix, l.http, l.s3} {
		if each == nil {
			continue
		}
		if failure := each.Close(); !errors.Is(failure, net.ErrClosed) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
