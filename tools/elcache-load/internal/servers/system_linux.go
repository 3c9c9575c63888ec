package servers

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// start starts cmd on one core. A child inherits the affinity of the thread that
// forks it, so it sees a single core from its first instruction.
func start(cmd *exec.Cmd, core int) error {
	// Its own process group keeps a terminal's Ctrl-C from looking like a crash.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	if core == NoCore {
		return cmd.Start()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before unix.CPUSet
	if err := unix.SchedGetaffinity(0, &before); err != nil {
		return err
	}
	if err := unix.SchedSetaffinity(0, only(core)); err != nil {
		return fmt.Errorf("cannot run on core %d: %w", core, err)
	}
	return errors.Join(cmd.Start(), unix.SchedSetaffinity(0, &before))
}

func only(core int) *unix.CPUSet {
	var set unix.CPUSet
	set.Set(core)
	return &set
}

// Cores picks a core for the servers and one for the load, or NoCore twice if
// there are not two. It avoids two threads of one physical core.
func Cores() (server, load int, err error) {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return NoCore, NoCore, err
	}
	var cores []int
	for core := range int(unsafe.Sizeof(allowed)) * 8 {
		if allowed.IsSet(core) {
			cores = append(cores, core)
		}
	}
	if len(cores) < 2 {
		return NoCore, NoCore, nil
	}
	apart := slices.IndexFunc(cores, func(core int) bool { return siblings(core) != siblings(cores[0]) })
	return cores[0], cores[max(apart, 1)], nil
}

// siblings names the physical core, or is empty where the topology is hidden.
func siblings(core int) string {
	list, err := os.ReadFile(fmt.Sprintf("/sys/devices/system/cpu/cpu%d/topology/thread_siblings_list", core))
	if err != nil {
		return ""
	}
	return string(list)
}

// PinSelf moves this process to one core until undo is called.
func PinSelf(core int) (undo func() error, err error) {
	if core == NoCore {
		return func() error { return nil }, nil
	}
	var before unix.CPUSet
	if err := unix.SchedGetaffinity(0, &before); err != nil {
		return nil, err
	}
	procs := runtime.GOMAXPROCS(1)
	undo = func() error {
		defer runtime.GOMAXPROCS(procs)
		return moveThreads(&before)
	}
	if err := moveThreads(only(core)); err != nil {
		return nil, errors.Join(err, undo())
	}
	return undo, nil
}

// moveThreads goes round again if threads were born meanwhile.
func moveThreads(to *unix.CPUSet) error {
	for moved := 0; ; {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil || len(threads) == moved {
			return err
		}
		for _, thread := range threads {
			id, err := strconv.Atoi(thread.Name())
			if err == nil {
				err = unix.SchedSetaffinity(id, to)
			}
			if err != nil && !errors.Is(err, unix.ESRCH) {
				return fmt.Errorf("cannot pin thread %s: %w", thread.Name(), err)
			}
		}
		moved = len(threads)
	}
}

// cpuTime reads the process's CPU clock, which is exact where /proc counts ticks.
func cpuTime(pid int) (time.Duration, error) {
	const schedulerClock = 2 // the ID is made as clock_getcpuclockid(3) makes it
	var t unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &t)
	return time.Duration(t.Nano()), os.NewSyscallError("clock_gettime", err)
}

func resident(pid int) (int64, error) {
	rollup, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(rollup), "\nRss:")
	var kib int64
	if _, err := fmt.Sscan(rest, &kib); err != nil {
		return 0, fmt.Errorf("no resident size for process %d: %w", pid, err)
	}
	return kib << 10, nil
}

func dropPages(f *os.File) error { return unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) }
