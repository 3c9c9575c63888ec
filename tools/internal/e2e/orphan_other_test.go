//go:build !linux

package e2e

import (
	"os/exec"
	"syscall"
)

// signalIfOrphaned does nothing, since macOS has no signal for the death of a parent.
func signalIfOrphaned(*exec.Cmd, syscall.Signal) {}
