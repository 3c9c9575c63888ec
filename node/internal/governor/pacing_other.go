//go:build !linux

package governor

import "net"

func unpace(net.Conn) error { return nil }
