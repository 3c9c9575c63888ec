//go:build !linux

package servers

import (
	"context"
	"fmt"
	"io"
)

// namespace is never made on this system.
type namespace struct{}

func (*namespace) enter(do func() error) error { return do() }
func (*namespace) close() error                { return nil }

// RunIsolated fails, for only Linux has network namespaces.
func RunIsolated(context.Context, []string, io.Writer, io.Writer) error {
	return fmt.Errorf("%w: that takes Linux", ErrNoNamespace)
}

// Isolated reports false.
func Isolated() bool { return false }

// SetUpNetwork fails, as RunIsolated does.
func SetUpNetwork(string) error { return ErrNoNamespace }

// UseVeth fails, as RunIsolated does.
func (*Group) UseVeth(context.Context) error { return ErrNoNamespace }
