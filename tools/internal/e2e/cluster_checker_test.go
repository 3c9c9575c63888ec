package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/node/testdata/testrun"
)

// clusterProcess is a daemon as the checker drives it.
type clusterProcess struct {
	*daemon
	settings []string
}

func (p clusterProcess) Addresses() (elca, http string) { return p.addr, p.http }

func (p clusterProcess) Start(seeds []string) {
	p.args = p.settings
	if len(seeds) > 0 {
		p.args = slices.Concat(p.settings, []string{"--seeds", strings.Join(seeds, ",")})
	}
	p.start()
}

func (p clusterProcess) Stop()   { p.stop() }
func (p clusterProcess) Kill()   { p.kill() }
func (p clusterProcess) Freeze() { p.signal(syscall.SIGSTOP) }
func (p clusterProcess) Thaw()   { p.signal(syscall.SIGCONT) }

func (p clusterProcess) Wipe() {
	if err := os.RemoveAll(p.dir); err != nil {
		p.t.Fatal(err)
	}
}

// checkerSettings returns the arguments for a file with the checker's pool, and more.
func checkerSettings(t *testing.T, more string) []string {
	const pool = "[[pool]]\nprefix = %q\nmemory = %d\npolicy = \"lru\"\nwrite = \"memory\"\n"
	return configFile(t, fmt.Sprintf(pool, stalecheck.EvictablePrefix, stalecheck.EvictableMemory)+more)
}

// ELCACHE_SEED repeats a schedule, though not the timing of its requests.
func TestClusterChecker(t *testing.T) {
	t.Parallel()
	var toml string
	faults := stalecheck.AllFaults()
	if !testrun.Long() { // the faults that only a real process has
		faults = []stalecheck.Fault{stalecheck.Crash, stalecheck.Stall}
		toml = "[cluster]\ngossip_interval = \"100ms\"\nfailure_timeout = \"1500ms\"\n"
	}
	settings := append(checkerSettings(t, toml), "--disk", "256MiB")
	stalecheck.Run(t, stalecheck.Config{
		Seed: testrun.Seed(), Faults: faults, Duration: scaled(0, 3*time.Minute), Pace: scaled(10*time.Millisecond, 2*time.Millisecond),
		NewNode: func() stalecheck.Node { return clusterProcess{newDaemon(t), settings} },
	}).Require(t)
}
