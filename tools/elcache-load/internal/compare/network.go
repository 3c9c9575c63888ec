package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// hostNetwork is the value of --congestion that asks for no namespace.
const hostNetwork = "host"

// statusNoNamespace is how the isolated process says that it may not set up its network.
const statusNoNamespace = 3

// ExitStatus is the failure of a comparison that ran in another process, which has
// already printed the cause.
type ExitStatus int

func (s ExitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// runIsolated repeats the command in a network namespace of its own. elcached has been
// built by then, since that may need the network.
func runIsolated(ctx context.Context, elcached string, out, progress io.Writer) error {
	err := servers.RunIsolated(ctx, slices.Concat(os.Args[1:], []string{"--elcached", elcached}), out, progress)
	exit, ok := errors.AsType[*exec.ExitError](err)
	switch {
	case !ok || !exit.Exited():
		return err
	case exit.ExitCode() == statusNoNamespace:
		return servers.ErrNoNamespace
	}
	return ExitStatus(exit.ExitCode())
}

// setUpNetwork is the first step of the isolated process.
func (o *options) setUpNetwork(progress io.Writer) error {
	err := servers.SetUpNetwork(o.congestion)
	if errors.Is(err, servers.ErrNoNamespace) {
		_, printErr := fmt.Fprintln(progress, err)
		return errors.Join(ExitStatus(statusNoNamespace), printErr)
	}
	if err != nil {
		return fmt.Errorf("--congestion: %w", err)
	}
	return nil
}

// describeNetwork says on what terms the servers meet.
func describeNetwork(isolated bool, congestion string) string {
	where := "the host's"
	if isolated {
		where = "a namespace of its own"
	}
	switch {
	case congestion == "":
		return where + ", with the system's congestion control for every server"
	case strings.HasPrefix(congestion, "bbr"):
		return fmt.Sprintf("%s, with %s. ElCache alone changes to reno over loopback, so those rows are not on equal terms", where, congestion)
	}
	return fmt.Sprintf("%s, with %s for every server", where, congestion)
}

// acrossVeth measures with the servers at the far end of a veth pair, where packets have
// an Ethernet's size and no server can tell that its client is on the same machine.
func acrossVeth(m measurement) measurement {
	return func(ctx context.Context, b *bench) (line, error) {
		if _, err := b.installed(servers.IP); err != nil {
			return line{}, err
		}
		err := b.group.UseVeth(ctx)
		if errors.Is(err, servers.ErrNoNamespace) {
			return line{Verdict: skipped, Note: err.Error()}, nil
		}
		if err != nil {
			return line{}, err
		}
		return m(ctx, b)
	}
}
