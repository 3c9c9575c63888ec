//go:build !linux

package servers

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"
)

func start(cmd *exec.Cmd, _ int) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	return cmd.Start()
}

// Cores returns NoCore twice: this system cannot pin a process.
func Cores() (server, load int, err error) { return NoCore, NoCore, nil }

// PinSelf does nothing, for there is no core to pin to.
func PinSelf(int) (undo func() error, err error) { return func() error { return nil }, nil }

func ps(pid int, field string) (string, error) {
	out, err := exec.Command("ps", "-o", field+"=", "-p", strconv.Itoa(pid)).Output()
	if err != nil {
		return "", fmt.Errorf("ps: %w", err)
	}
	return strings.TrimSpace(string(out)), nil
}

func cpuTime(pid int) (time.Duration, error) {
	text, err := ps(pid, "time") // minutes:seconds.hundredths
	if err != nil {
		return 0, err
	}
	return time.ParseDuration(strings.Replace(text, ":", "m", 1) + "s")
}

func resident(pid int) (int64, error) {
	text, err := ps(pid, "rss")
	if err != nil {
		return 0, err
	}
	kib, err := strconv.ParseInt(text, 10, 64)
	return kib << 10, err
}

// dropPages does nothing: this system has no such call.
func dropPages(*os.File) error { return nil }
