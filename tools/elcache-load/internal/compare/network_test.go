package compare

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

// asCommand makes the test binary act as the command, which starts itself again.
const asCommand = "COMPARE_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) == "" {
		os.Exit(m.Run())
	}
	cmd := Command()
	cmd.SilenceUsage = true
	err := cmd.Execute()
	if status, ok := errors.AsType[ExitStatus](err); ok {
		os.Exit(int(status))
	}
	if err != nil {
		os.Exit(2)
	}
}

func inProcess(t *testing.T, args string) (out []byte, progress string, _ error) {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), os.Args[0], append(strings.Fields(tiny+" --json "+args), "--dir", t.TempDir())...)
	cmd.Env, cmd.Stderr = append(os.Environ(), asCommand+"=1"), &stderr
	out, err := cmd.Output()
	return out, stderr.String(), err
}

func TestEveryServerGetsOneCongestionControl(t *testing.T) {
	before := servers.Congestion()
	out, progress, err := inProcess(t, "--rows veth-get-4m,veth-http-4k")
	var r report
	err = errors.Join(err, json.Unmarshal(out, &r))
	if err != nil || len(r.Lines) != 2 {
		t.Fatalf("%v:\n%s%s", err, out, progress)
	}
	if after := servers.Congestion(); after != before {
		t.Errorf("the host went from %s to %s", before, after)
	}
	if strings.Contains(progress, "staying in the host's network") {
		if !strings.HasPrefix(r.Network, "the host's") || r.Lines[0].Verdict != skipped {
			t.Errorf("without a namespace the report is %s", out)
		}
		t.Skip(progress)
	}
	if r.Network != "a namespace of its own, with reno for every server" {
		t.Errorf("the network is %q", r.Network)
	}
	for _, l := range r.Lines {
		if (l.Result <= 0 || l.CPURatio <= 0) && !strings.HasPrefix(l.Note, "not installed") {
			t.Errorf("%+v", l)
		}
	}
	_, progress, err = inProcess(t, "--rows get --congestion nothing --elcached "+os.Args[0])
	if fmt.Sprint(err) != "exit status 2" || !strings.Contains(progress, `--congestion: "nothing"`) {
		t.Errorf("an unknown congestion control gives %v: %s", err, progress)
	}
}

func TestTheReportSaysWhenTermsAreUnequal(t *testing.T) {
	for congestion, unequal := range map[string]bool{"bbr": true, "cubic": false, "": false} {
		if text := describeNetwork(false, congestion); strings.Contains(text, "not on equal terms") != unequal {
			t.Errorf("%q gives %q", congestion, text)
		}
	}
}
