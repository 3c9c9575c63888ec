package compare

import (
	"encoding/json"
	"errors"
	"io"
	"log"
	"os"
	"strings"
	"testing"

	"github.com/elcache/elcache/tools/elcache-load/internal/servers"
)

const tiny = "--rounds 1 --duration 10ms --scale 0.002"

// execute runs a tiny comparison, and checks that it leaves no files.
func execute(t *testing.T, args string) (string, error) {
	t.Helper()
	var out strings.Builder
	dir, cmd := t.TempDir(), Command()
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetOut(&out)
	cmd.SetErr(io.Discard)
	cmd.SetArgs(append([]string{"--dir", dir}, strings.Fields(tiny+" --congestion host "+args)...))
	err := cmd.ExecuteContext(t.Context())
	if left, readErr := os.ReadDir(dir); readErr != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, readErr)
	}
	return out.String(), err
}

func TestARowOfEachKind(t *testing.T) {
	rows := []string{"http-4m", "s3-100k", "memory", "restart", "disk-read-4k", "disk-write", "beside-get", "client-4m", "entries", "replicate-4m", "put-stopped", "cold-get", "cold-first", "cold-range-cluster"}
	out, err := execute(t, "--json --rows "+strings.Join(rows, ","))
	var r report
	err = errors.Join(err, json.Unmarshal([]byte(out), &r))
	if err != nil || len(r.Lines) != len(rows) || r.Hardware == "" {
		t.Fatalf("%v:\n%s", err, out)
	}
	for i, l := range r.Lines {
		if l.Row != rows[i] || l.Result <= 0 && (l.Verdict != skipped || len(r.Missing) == 0) {
			t.Errorf("row %s gives %+v", rows[i], l)
		}
	}
}

func TestMissingPeersAreNamed(t *testing.T) {
	group, err := servers.NewGroup(nil, t.TempDir(), servers.NoCore)
	if err != nil {
		t.Fatal(err)
	}
	rows, err := selectRows([]string{"get", "disk-read"})
	if err != nil {
		t.Fatal(err)
	}
	lines, err := (&bench{group: group, progress: log.New(io.Discard, "", 0)}).runRows(t.Context(), rows)
	if err != nil || len(lines) != 2 {
		t.Fatal(lines, err)
	}
	for i, want := range []string{"memcached redis-server", "fio"} {
		if lines[i].Verdict != skipped || !strings.Contains(lines[i].Note, want) {
			t.Errorf("%+v does not name %s", lines[i], want)
		}
	}
}

func TestBadFlags(t *testing.T) {
	for _, args := range []string{"--rounds 0", "--duration 0", "--scale 0", "--scale NaN", "--rows nothing", "--elcached ./nothing"} {
		flag, _, _ := strings.Cut(args, " ")
		if _, err := execute(t, args); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("%s gives %v", args, err)
		}
	}
}
