//go:build !linux

package governor

import "net"

func tune(net.Conn) error { return nil }
