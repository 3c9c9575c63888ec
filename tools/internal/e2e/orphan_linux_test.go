package e2e

import (
	"os/exec"
	"syscall"
)

// signalIfOrphaned has the kernel signal cmd's process if the test binary dies without running
// its cleanups, as it does on a timeout. Strictly, the signal comes when the thread that started
// cmd ends, so the caller must not be a goroutine that is locked to its thread.
func signalIfOrphaned(cmd *exec.Cmd, s syscall.Signal) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = s
}
