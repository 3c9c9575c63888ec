package main

import (
	"bytes"
	"errors"
	"flag"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/elcache/elcache/node"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"elcache-cli": main}) }

// nodesKey finds a script's running nodes, by name, among its values.
type nodesKey struct{}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			// No script may reach a node that it did not start.
			env.Setenv("ELCACHE_ADDR", "./no-node")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Values[nodesKey{}] = map[string]*node.Node{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"node": startNode, "halt": haltNode, "origin": startOrigin, "fake": startFake,
			"status": status, "await": await, "capture": capture, "random": random,
		},
	})
}

func nodes(ts *testscript.TestScript) map[string]*node.Node {
	return ts.Value(nodesKey{}).(map[string]*node.Node)
}

// startNode is "node NAME [FLAG...]". It sets $NAME and $NAME_HTTP, and keeps
// its disk tier in the directory NAME.
func startNode(ts *testscript.TestScript, _ bool, args []string) {
	name, config := args[0], node.DefaultConfig()
	config.Node.Listen, config.Node.HTTP = "127.0.0.1:0", "127.0.0.1:0"
	config.Memory.Size, config.Disk.Size, config.Disk.Dir = 64<<20, 128<<20, ts.MkAbs(name)
	config.Cluster.GossipInterval = 50 * time.Millisecond
	config.Logger = slog.New(slog.DiscardHandler)

	flags := flag.NewFlagSet("node", flag.ContinueOnError)
	flags.StringVar(&config.Auth.ReadToken, "read-token", "", "")
	flags.StringVar(&config.Auth.WriteToken, "write-token", "", "")
	flags.DurationVar(&config.Disk.SyncDelay, "sync-delay", time.Second, "")
	seed, origin := flags.String("seed", "", ""), flags.String("origin", "", "")
	ts.Check(flags.Parse(args[1:]))
	config.Cluster.Seeds = strings.Fields(*seed)
	if *origin != "" {
		config.Pools = []node.PoolConfig{{Prefix: "origin/", Origin: *origin}}
	}

	n, err := node.Start(config)
	ts.Check(err)
	nodes(ts)[name] = n
	ts.Defer(func() { haltNode(ts, false, args) })
	ts.Setenv(name, n.Addr())
	ts.Setenv(name+"_HTTP", n.HTTPAddr())
}

// haltNode is "halt NAME".
func haltNode(ts *testscript.TestScript, _ bool, args []string) {
	if n := nodes(ts)[args[0]]; n != nil {
		delete(nodes(ts), args[0])
		ts.Check(n.Close())
	}
}

// startOrigin is "origin": it serves the work directory at $ORIGIN. For a file
// whose name starts with "stuck", it creates "asked" and never sends the body.
func startOrigin(ts *testscript.TestScript, _ bool, _ []string) {
	files, asked := http.FileServer(http.Dir(ts.MkAbs("."))), ts.MkAbs("asked")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/stuck") && os.WriteFile(asked, nil, 0o666) == nil {
			<-r.Context().Done()
			return
		}
		files.ServeHTTP(w, r)
	}))
	ts.Defer(func() {
		server.CloseClientConnections()
		server.Close()
	})
	ts.Setenv("ORIGIN", server.URL+"/")
}

// status is "status N ARG...": elcache-cli must exit with N.
func status(ts *testscript.TestScript, _ bool, args []string) {
	got := 0
	err := ts.Exec("elcache-cli", args[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(got) != args[0] {
		ts.Fatalf("exit status %d, want %s", got, args[0])
	}
}

// await is "await PATTERN PROGRAM ARG...": it runs the program until its output matches.
func await(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile(args[0])
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if ts.Exec(args[1], args[2:]...) == nil && pattern.MatchString(ts.ReadFile("stdout")) {
			return
		}
	}
	ts.Fatalf("the output never matched")
}

// capture is "capture NAME PATTERN": it sets $NAME to the pattern's group in stdout.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match in stdout")
	}
	ts.Setenv(args[0], match[1])
}

// random is "random FILE SIZE".
func random(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.Atoi(args[1])
	ts.Check(err)
	page := make([]byte, 65537)
	_, err = rand.NewChaCha8([32]byte{}).Read(page)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), bytes.Repeat(page, size/len(page)+1)[:size], 0o666))
}
