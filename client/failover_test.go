package client_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/ring"
	"github.com/elcache/elcache/wire"
)

// firstOwner returns a function that gives the address of a point's first owner.
func firstOwner(t *testing.T, c *client.Client) func(point uint64) string {
	t.Helper()
	members, err := c.Members(t.Context())
	must(t, err)
	var ids []wire.NodeID
	for _, m := range members {
		ids = append(ids, m.ID)
	}
	r := ring.New(ids, nodeConfig().Cluster.VirtualNodes)
	return func(point uint64) string { return members[slices.Index(ids, r.Owners(nil, point, 1)[0])].Address }
}

func keyOwnedBy(t *testing.T, c *client.Client, n testNode) string {
	t.Helper()
	for i, owner := 0, firstOwner(t, c); ; i++ {
		if key := fmt.Sprint("key", i); owner(wire.KeyPoint([]byte(key))) == n.address {
			return key
		}
	}
}

func TestRequestsGoStraightToTheirOwners(t *testing.T) {
	c, tp := tapped(t, startCluster(t)[0].address)
	owner, value := firstOwner(t, c), content(1, 3*chunk)
	var strays atomic.Int32
	tp.reset(func(p passing) fate {
		point := wire.KeyPoint([]byte("k"))
		switch p.Type {
		case wire.TypeGet, wire.TypeCommit:
		case wire.TypeGetChunk:
			point = wire.ChunkID(p.payload).Point()
		case wire.TypePutChunk:
			point = wire.ChunkID(p.payload[1:]).Point()
		default:
			return deliver
		}
		if owner(point) != p.address {
			strays.Add(1)
		}
		return deliver
	})
	// A node that is slow to connect is passed over, so the first try may stray.
	eventually(t, "no request strays", func() bool {
		strays.Store(0)
		value[0]++
		put(t, c, "k", value)
		wantValue(t, c, "k", value)
		return strays.Load() == 0
	})
	if _, relayed := tp.seen(wire.TypeGet.Reply()); relayed > block {
		t.Errorf("%d bytes came through the key's owner", relayed)
	}
}

func TestReconnectsToARestartedNode(t *testing.T) {
	t.Chdir(t.TempDir())
	onSocket := func(c *node.Config) { c.Node.Socket = "sock" }
	n := startNode(t, onSocket)
	c := connect(t, client.Config{Addresses: []string{"./absent", "./sock"}})
	put(t, c, "k", nil)
	n.stop()
	err := errOf(c.Get(t.Context(), "k"))
	wantError(t, err, client.ErrUnavailable)
	wantError(t, err, syscall.ENOENT)
	startNode(t, onSocket)
	put(t, c, "k", []byte("again"))
	wantValue(t, c, "k", []byte("again"))
}

func TestBrokenConnectionsToAnOldNode(t *testing.T) {
	tp := &tap{oldNodes: true}
	c := tp.connect(t, startNode(t).address)
	value := content(1, 2*chunk)

	tp.reset(nth(2, wire.TypePutChunk, cut))
	put(t, c, "large", value)
	tp.reset(nth(3, wire.TypeGet.Reply(), cut))
	wantValue(t, c, "large", value)

	tp.reset(nth(1, wire.TypePut.Reply(), cut))
	put(t, c, "k", []byte("a"))
	tp.wantFrames(t, wire.TypePut, 2)

	tp.reset(nth(1, wire.TypePut.Reply(), cut))
	wantError(t, errOf(c.Append(t.Context(), "k", []byte("b"))), client.ErrInDoubt)
	wantValue(t, c, "k", []byte("ab"))

	tp.reset(nth(1, wire.TypePut.Reply(), cut))
	wantError(t, errOf(c.Put(t.Context(), "new", nil, client.IfAbsent())), client.ErrInDoubt)
	tp.wantFrames(t, wire.TypePut, 1)
}

func TestTimedOutWriteIsNotResent(t *testing.T) {
	c, tp := tapped(t, startNode(t).address)
	ctx, cancel := context.WithCancel(t.Context())
	tp.reset(func(p passing) fate {
		if p.Type != wire.TypePut {
			return deliver
		}
		cancel()
		return freeze
	})
	err := errOf(c.Put(ctx, "k", nil))
	wantError(t, err, context.Canceled)
	wantError(t, err, client.ErrInDoubt)
	tp.wantFrames(t, wire.TypePut, 1)
}

func TestGetOutlivesAnOverwrite(t *testing.T) {
	n := startNode(t)
	writer, newer := n.client(t), content(2, chunk+9)
	put(t, writer, "k", content(1, chunk+5))
	c, tp := tapped(t, n.address)
	gets := 0
	tp.reset(func(p passing) fate {
		if p.Type == wire.TypeGet {
			gets++
			if gets == 2 {
				if _, err := writer.Put(t.Context(), "k", newer); err != nil {
					t.Error(err)
				}
			}
		}
		return deliver
	})
	wantValue(t, c, "k", newer)
}

func TestStuckTransfersDelayNobody(t *testing.T) {
	c, tp := tapped(t, startNode(t).address)
	value := content(1, 4*chunk+1)
	put(t, c, "large", value)
	put(t, c, "small", []byte("v"))

	r, w := io.Pipe()
	go func() { w.CloseWithError(errOf(c.GetTo(t.Context(), "large", w))) }()
	must(t, errOf(io.CopyN(io.Discard, r, chunk+1)))
	wantValue(t, c, "large", value[:2*block], client.Range(0, 2*block))
	wantValue(t, c, "small", []byte("v"))
	if rest, err := io.Copy(io.Discard, r); err != nil || rest != 3*chunk {
		t.Errorf("the slow consumer got %d more bytes, %v", rest, err)
	}

	tp.reset(func(p passing) fate {
		if p.Type == wire.TypeHasChunk {
			return freeze
		}
		return deliver
	})
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- errOf(c.Put(ctx, "large", value)) }()
	eventually(t, "the upload is stuck", func() bool { frames, _ := tp.seen(wire.TypeHasChunk); return frames > 0 })
	wantValue(t, c, "small", []byte("v"))
	cancel()
	wantError(t, <-done, context.Canceled)
}

func TestStaleIncarnationIsRetried(t *testing.T) {
	c, tp := tapped(t, startCluster(t)[0].address)
	spoiled := false
	tp.reset(func(p passing) fate {
		var request wire.Put
		if p.Type == wire.TypePut && !spoiled && request.Parse(p.payload) == nil {
			request.Incarnation++
			copy(p.payload, request.Append(nil))
			spoiled = true
		}
		return deliver
	})
	must(t, errOf(c.Append(t.Context(), "k", []byte("once"))))
	tp.wantFrames(t, wire.TypePut, 2)
	wantValue(t, c, "k", []byte("once"))
}

func TestFailsOverFromAStoppedNode(t *testing.T) {
	nodes := startCluster(t, withDisk)
	c, value := nodes[0].client(t), content(1, 2*chunk+1)
	key := keyOwnedBy(t, c, nodes[0])
	put(t, c, key, value, client.Mode(client.WriteThrough))
	nodes[0].stop()
	wantValue(t, c, key, value)
	put(t, c, key, []byte("after"))
	if entries, err := c.List(t.Context(), ""); err != nil || len(entries) != 1 || entries[0].Size != 5 {
		t.Errorf("listed %v, %v", entries, err)
	}
}

// The client's connection stays open and silent, so only gossip can tell it.
func TestFailsOverFromAFrozenNode(t *testing.T) {
	nodes := startCluster(t, func(c *node.Config) { c.Cluster.FailureTimeout = 1500 * time.Millisecond })
	c, tp := tapped(t, nodes[0].address)
	key := keyOwnedBy(t, c, nodes[0])
	tp.reset(func(p passing) fate {
		if p.address == nodes[0].address && p.Type == wire.TypePut.Reply() {
			go nodes[0].stop()
			return freeze
		}
		return deliver
	})
	put(t, c, key, []byte("v"))
	if sent, _ := tp.seen(wire.TypePut); sent < 2 {
		t.Error("the put never met the frozen node")
	}
	wantValue(t, c, key, []byte("v"))
}

func TestUnreachableOwnerIsDialledInTheBackground(t *testing.T) {
	nodes := startCluster(t)
	hidden := nodes[1]
	var dials atomic.Int32
	c := connect(t, client.Config{Addresses: []string{nodes[0].address}, Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
		if address == hidden.address {
			dials.Add(1)
			<-ctx.Done()
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}})
	key := keyOwnedBy(t, c, hidden)
	for i := range 100 {
		put(t, c, key, []byte{byte(i)})
		wantValue(t, c, key, []byte{byte(i)})
	}
	if n := dials.Load(); n == 0 || n > 10 {
		t.Errorf("200 calls made %d dials", n)
	}
}

func TestDrain(t *testing.T) {
	alone := startNode(t)
	wantError(t, alone.client(t).Drain(t.Context(), alone.address), client.ErrConflict)

	nodes := startCluster(t)
	c, value := nodes[0].client(t), content(1, chunk+1)
	key := keyOwnedBy(t, c, nodes[0])
	put(t, c, key, value)
	must(t, c.Drain(t.Context(), nodes[0].address))
	wantValue(t, c, key, value)
	wantValue(t, nodes[0].client(t), key, value)
}
