// Package fakenode gives the client's tests a cluster of ELCA servers on loopback
// that answer as the test tells them to. It is under testdata so that the CLI's tests
// can import it too, without it becoming part of the module's API.
package fakenode

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/elcache/elcache/wire"
)

// Request is a frame that a node received. A Script gets all but Hello and Members.
type Request struct {
	Node    wire.NodeID
	Type    wire.Type
	Payload []byte
}

// A Script returns these, or a *wire.Error, in place of a reply.
var (
	ErrHangUp = errors.New("close the connection")
	ErrSilent = errors.New("never answer")
)

// Script returns the payload of the reply to a request. Calls do not overlap, and
// may change the view that the nodes give in reply to Members.
type Script func(r Request, view *wire.Cluster) ([]byte, error)

// Cluster is a set of nodes with one view and one script.
type Cluster struct {
	// Addresses are those of the nodes 1, 2 and so on.
	Addresses []string

	mu       sync.Mutex
	view     wire.Cluster
	script   Script
	requests []Request
	stalled  wire.NodeID
	resumed  sync.Cond // signals that stalled has changed
}

// Start runs size active nodes of the given protocol until the test ends. Each
// key has two replicas, and the clock is at 100.
func Start(t *testing.T, size int, protocol uint8, script Script) *Cluster {
	t.Helper()
	c := &Cluster{script: script, view: wire.Cluster{Name: "fake", Replicas: 2, VirtualNodes: 150, Clock: 100}}
	c.resumed.L = &c.mu
	c.mu.Lock()
	defer c.mu.Unlock()
	var running sync.WaitGroup
	t.Cleanup(func() {
		c.Stall(0)
		running.Wait()
	})
	for i := range size {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		closeAtEnd(t, listener)
		id, address := wire.NodeID(i+1), listener.Addr().String()
		c.Addresses = append(c.Addresses, address)
		c.view.Members = append(c.view.Members, wire.Member{
			ID: id, Address: address, State: wire.StateActive, Incarnation: 1, Traits: wire.Traits{Protocol: protocol},
		})
		running.Go(func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				closeAtEnd(t, conn)
				running.Go(func() { Serve(id, conn, c.answer) })
			}
		})
	}
	return c
}

func closeAtEnd(t *testing.T, socket io.Closer) {
	context.AfterFunc(t.Context(), func() { _ = socket.Close() }) // it may be closed already
}

// Edit changes the view.
func (c *Cluster) Edit(edit func(view *wire.Cluster)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit(&c.view)
}

// Stall pauses one node, or none if id is 0. A node that resumes answers what it was sent meanwhile.
func (c *Cluster) Stall(id wire.NodeID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stalled = id
	c.resumed.Broadcast()
}

// Requests returns all that the script has been asked, in order.
func (c *Cluster) Requests() []Request {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.requests)
}

// Serve answers each frame on conn as the node id, with what answer returns. It closes conn
// at any error, which the client under test sees as a broken connection.
func Serve(id wire.NodeID, conn net.Conn, answer func(Request) ([]byte, error)) {
	defer func() { _ = conn.Close() }()
	head := make([]byte, wire.HeaderSize)
	for {
		var h wire.Header
		if _, err := io.ReadFull(conn, head); err != nil || h.Parse(head) != nil {
			return
		}
		payload := make([]byte, h.Length)
		if _, err := io.ReadFull(conn, payload); err != nil {
			return
		}
		reply, err := answer(Request{id, h.Type, payload})
		h.Type = h.Type.Reply()
		refusal, refused := errors.AsType[*wire.Error](err)
		switch {
		case refused:
			h.Type, reply = wire.TypeError, refusal.Append(nil)
		case errors.Is(err, ErrSilent):
			continue
		case err != nil:
			return
		}
		h.Length = uint32(len(reply))
		if _, err := conn.Write(append(h.Append(nil), reply...)); err != nil {
			return
		}
	}
}

func (c *Cluster) answer(r Request) ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for r.Node == c.stalled {
		c.resumed.Wait()
	}
	switch r.Type {
	case wire.TypeHello:
		return (&wire.HelloReply{Node: r.Node, Access: wire.AccessWrite}).Append(nil), nil
	case wire.TypeMembers:
		c.view.From = r.Node
		return c.view.Append(nil), nil
	}
	c.requests = append(c.requests, r)
	return c.script(r, &c.view)
}
