package main

import (
	"encoding/binary"
	"encoding/json"
	"net"
	"os"
	"slices"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/elcache/elcache/client/testdata/fakenode"
	"github.com/elcache/elcache/wire"
)

// fakeNode shows a cluster in a state that real nodes would not stay in.
type fakeNode struct {
	Members []wire.Member
	Stats   json.RawMessage // absent: Stats fails
	Old     bool            // it does not know Forget

	forgotten string // the file that lists the IDs it was told to forget
}

// startFake is "fake NAME": it serves the fakeNode in NAME.json at $NAME, which
// becomes the address of all live members. It lists what it forgets in NAME.forgotten.
func startFake(ts *testscript.TestScript, _ bool, args []string) {
	n := fakeNode{forgotten: ts.MkAbs(args[0] + ".forgotten")}
	ts.Check(json.Unmarshal([]byte(ts.ReadFile(args[0]+".json")), &n))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	ts.Check(err)
	ts.Defer(func() { ts.Check(listener.Close()) })
	ts.Setenv(args[0], listener.Addr().String())
	for i, m := range n.Members {
		if m.State.Live() { // a client may dial these
			n.Members[i].Address = listener.Addr().String()
		}
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go fakenode.Serve(n.Members[0].ID, conn, n.answer)
		}
	}()
}

func (n *fakeNode) answer(r fakenode.Request) ([]byte, error) {
	t, self := r.Type, r.Node
	switch {
	case t == wire.TypeHello:
		return (&wire.HelloReply{Node: self, Access: wire.AccessWrite}).Append(nil), nil
	case t == wire.TypeMembers:
		return (&wire.Cluster{Replicas: 2, VirtualNodes: 1, From: self, Members: n.Members}).Append(nil), nil
	case t == wire.TypeStats && n.Stats != nil:
		return n.Stats, nil
	case t == wire.TypeForget && !n.Old:
		if err := n.forget(wire.NodeID(binary.BigEndian.Uint64(r.Payload))); err != nil {
			return nil, &wire.Error{Code: wire.CodeInternal, Message: err.Error()}
		}
		return nil, nil
	}
	return nil, &wire.Error{Code: wire.CodeUnsupported, Message: "unknown type"}
}

func (n *fakeNode) forget(id wire.NodeID) error {
	earlier, err := os.ReadFile(n.forgotten)
	if err != nil && !os.IsNotExist(err) {
		return err
	}
	return os.WriteFile(n.forgotten, slices.Concat(earlier, []byte(id.String()+"\n")), 0o666)
}
