package simulator

import (
	"flag"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

var update = flag.Bool("update", false, "rewrite the outputs in the scripts")

// A script is comments, commands and their output, which is indented. The commands are:
//
//	cluster NODES REPLICAS     start so many nodes, and wait for them
//	put, append NODE KEY VALUE write through a node; likewise delete NODE KEY and get NODE KEY
//	stop, kill, pause, resume, start NODE
//	add                        start a new node
//	cut NODE NODE, mend        block the link between two nodes, and unblock all
//	refuse                     make blocked links refuse connections, instead of dropping them
//	hold FRAME, release        reset the next connection to send such a frame, and deliver that later
//	wait TIME, rest            let time pass; rest waits until the running nodes have nothing to do
//	status, copies KEY         show the nodes, and which of them hold a key
//
// A key is named by its owners: n1,n2 is a key whose leader is n1 and whose replica is n2.
func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			got := runScript(t, string(want))
			if *update {
				err = os.WriteFile(path, []byte(got), 0o600)
			} else if got != string(want) {
				t.Errorf("the script gave:\n%s", got)
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

type script struct {
	*schedule
	t        *testing.T
	keyNames map[string]string
	out      strings.Builder
}

func runScript(t *testing.T, text string) string {
	s := &script{t: t, keyNames: map[string]string{}}
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "  ") {
			continue
		}
		s.out.WriteString(line)
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			s.do(words[0], words[1:])
		}
		if s.schedule != nil && len(s.violations) > 0 {
			t.Fatalf("%s%s", s.out.String(), s.violations[0])
		}
	}
	return s.out.String()
}

func (s *script) print(format string, args ...any) { fmt.Fprintf(&s.out, "  "+format+"\n", args...) }

func (s *script) number(word string) int {
	n, err := strconv.Atoi(strings.TrimPrefix(word, "n"))
	if err != nil {
		s.t.Fatal(err)
	}
	return n
}

func (s *script) node(name string) *node { return s.nodes[s.number(name)-1] }

// key returns a key that had the given owners when it was first named.
func (s *script) key(owners string) string {
	for i := 0; s.keyNames[owners] == "" && i < 1000; i++ {
		point, v := wire.KeyPoint([]byte(keyName(i))), s.node(owners[:2]).View()
		names := []string{owners[:2]}
		for _, p := range v.Owners(nil, point, false) {
			names = append(names, s.at(p.Address).name)
		}
		if v.Leader(point) == nil && strings.Join(names, ",") == owners {
			s.keyNames[owners] = keyName(i)
		}
	}
	if s.keyNames[owners] == "" {
		s.t.Fatalf("no key has the owners %s", owners)
	}
	return s.keyNames[owners]
}

func (s *script) await(holds func() bool) {
	if !s.runUntil(restLimit, holds) {
		s.t.Fatalf("%s%s %v", s.out.String(), s.status(), s.violations)
	}
}

func (s *script) do(command string, args []string) {
	switch command {
	case "cluster":
		s.form(s.number(args[0]), s.number(args[1]))
	case "put", "append", "delete":
		s.write(writeKind(slices.Index([]string{"put", "append", "delete"}, command)), args)
	case "get":
		s.get(s.node(args[0]), s.key(args[1]))
	case "stop":
		n := s.node(args[0])
		n.stop(func() {})
		s.await(func() bool { return !n.up() })
	case "kill":
		s.node(args[0]).kill(false)
	case "pause":
		s.node(args[0]).pause()
	case "resume":
		s.node(args[0]).resume()
	case "start":
		s.node(args[0]).start()
	case "add":
		s.addNode().start()
	case "cut":
		ends := []*node{s.node(args[0]), s.node(args[1])}
		s.block(ends, ends, true)
	case "refuse":
		s.rejecting = true
	case "mend":
		clear(s.blocked)
	case "hold":
		s.resetOn = func(t wire.Type) bool { return frameNames[t] == args[0] }
	case "release":
		for _, c := range s.conns {
			c.frozen = false
		}
		s.run(2 * gossipInterval)
	case "wait":
		d, err := time.ParseDuration(args[0])
		if err != nil {
			s.t.Fatal(err)
		}
		s.run(d)
	case "rest":
		s.run(gossipInterval)
		s.await(s.repaired)
		s.run(gossipInterval)
	case "status":
		s.print("%s", strings.TrimSuffix(s.status(), "; "))
	case "copies":
		for _, n := range s.those(func(n *node) bool { return n.disk.entries[s.key(args[0])] != nil }) {
			s.print("%s has%s", n.name, n.disk.entries[s.key(args[0])].Tail)
		}
	default:
		s.t.Fatalf("unknown command %q", command)
	}
}

func (s *script) form(nodes, replicas int) {
	s.schedule = &schedule{world: newWorld(1, keyMaker(s.t), replicas)}
	for range nodes {
		s.addNode()
	}
	for _, n := range s.nodes {
		n.start()
	}
	s.await(func() bool { return len(s.those((*node).active)) == nodes && s.repaired() })
	s.run(3 * failureTimeout)
	s.showFrames, s.logLevel = true, slog.LevelWarn
	s.trace = func(line string) {
		if strings.Contains(line, "->") || strings.Contains(line, " logs: ") || strings.Contains(line, "resets") {
			s.print("%s", line)
		}
	}
}

func (s *script) write(kind writeKind, args []string) {
	op := s.newWrite(kind, s.key(args[1]))
	if kind != deleteOp {
		op.value = " " + args[2]
	}
	s.begin(op)
	s.attempt(op, s.node(args[0]).process, wire.Extras{}, 0, func(written peer.Written, err error) {
		op.maybeApplied = inDoubt(err)
		s.world.end(op, written, err)
	})
	s.await(func() bool { return op.ended })
	if op.err != nil {
		s.print("error: %v", op.err)
	} else {
		s.print("acknowledged")
	}
}

func (s *script) get(n *node, key string) {
	answered := false
	s.read(n, key, func(d *wire.Descriptor, err error) {
		answered = true
		switch {
		case err != nil:
			s.print("error: %v", err)
		case d == nil:
			s.print("miss")
		default:
			s.print("hit:%s", d.Tail)
		}
	})
	s.await(func() bool { return answered })
}
