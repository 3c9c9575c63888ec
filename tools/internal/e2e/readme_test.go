package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// checkout is the top of the repository.
const checkout = "../../.."

func readFile(t testing.TB, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func writeFileIn(t testing.TB, dir, name string, data []byte) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
		t.Fatal(err)
	}
}

// mustMatch returns the first group of each match. There must be one.
func mustMatch(t testing.TB, pattern, text string) (found []string) {
	t.Helper()
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	if found == nil {
		t.Fatalf("nothing matches %s in:\n%.2000s", pattern, text)
	}
	return found
}

// shellBlocks returns a page's shell blocks, with the nodes' addresses for the default ones.
func shellBlocks(t testing.TB, page string, nodes ...*daemon) string {
	t.Helper()
	return codeBlocks(t, readFile(t, checkout, page), "sh", nodes...)
}

// codeBlocks is shellBlocks for the blocks in one language of a part of a page.
func codeBlocks(t testing.TB, text, language string, nodes ...*daemon) string {
	t.Helper()
	script := strings.Join(mustMatch(t, "(?s)```"+language+"\n(.*?)```", text), "")
	for i, d := range nodes {
		script = strings.ReplaceAll(script, fmt.Sprint("127.0.0.1:", 8080+i), d.http)
		script = strings.ReplaceAll(script, fmt.Sprint("127.0.0.1:", 7890+i), d.addr)
	}
	if port := regexp.MustCompile(`(?m)^[^#\n]*:(808|789)\d\b`).FindString(script); port != "" {
		t.Fatalf("the docs would reach a real port: %s", port)
	}
	return script
}

// commandIn prepares a command in dir, free of the user's own ElCache, ccache and proxy settings.
func commandIn(t testing.TB, dir string, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir = dir
	cmd.Env = slices.DeleteFunc(cmd.Environ(), func(v string) bool { return strings.HasPrefix(v, "ELCACHE_") || strings.HasPrefix(v, "CCACHE_") })
	cmd.Env = append(append(cmd.Env, "no_proxy=127.0.0.1"), env...)
	return cmd
}

// serveWith stands cmd in for d's own process, and waits until it is ready. cmd
// gets a process group, as from a shell, and the result presses Ctrl-C on that.
func serveWith(t testing.TB, d *daemon, cmd *exec.Cmd) (interrupt func() error) {
	t.Helper()
	log, err := os.Create(d.log)
	if err != nil {
		t.Fatal(err)
	}
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGINT) }
	signalIfOrphaned(cmd, syscall.SIGTERM) // which lets a script stop the nodes that it has started
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var result error
	exited := make(chan struct{})
	go func() {
		result = cmd.Wait()
		close(exited)
	}()
	t.Cleanup(func() {
		<-exited
		_ = log.Close() // only the child wrote
	})
	eventually(t, d.http+" is ready", func() bool {
		select {
		case <-exited:
			t.Fatalf("%v has ended: %v", cmd.Args, result)
		default:
		}
		return d.ready()
	})
	return func() error {
		if err := cmd.Cancel(); err != nil {
			return err
		}
		<-exited
		return result
	}
}

// daemonEnv moves the programs' defaults to d's addresses and directory.
func daemonEnv(d *daemon) []string {
	return []string{"ELCACHE_NODE_LISTEN=" + d.addr, "ELCACHE_NODE_HTTP=" + d.http, "ELCACHE_DISK_DIR=" + d.dir, "ELCACHE_ADDR=" + d.addr}
}

func TestReadmeCommands(t *testing.T) {
	t.Parallel()
	need(t, "curl")
	d, installed := newDaemon(t), t.TempDir()
	env := append(daemonEnv(d), "GOBIN="+installed)
	for line := range strings.Lines(shellBlocks(t, "README.md", d)) {
		command, _, _ := strings.Cut(line, "#")
		command = strings.TrimSpace(command)
		switch command {
		case "", "go test ./...": // which is running
		case "go run ./tools/elcached":
			serveWith(t, d, commandIn(t, checkout, env, strings.Fields(command)...))
		default:
			got := string(run(t, commandIn(t, checkout, env, "sh", "-c", command)))
			if _, want, ok := strings.Cut(strings.TrimSpace(line), "# prints "); ok && got != want {
				t.Errorf("%s printed %q, want %q", command, got, want)
			}
		}
	}
	d.expect(http.StatusOK, http.MethodGet, "/", nil)
	for _, program := range []string{"elcached", "elcache-cli", "elcache-load"} {
		run(t, exec.Command(filepath.Join(installed, program), "--version"))
	}
}
