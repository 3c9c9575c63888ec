package node

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

// rawConn speaks frames with nothing in between.
type rawConn struct {
	net.Conn
	t testing.TB
	r *bufio.Reader
}

func dialRaw(t testing.TB, network, address string) *rawConn {
	t.Helper()
	c := rawtest.Dial(t, network, address)
	return &rawConn{c, t, bufio.NewReader(c)}
}

func (n *testNode) raw() *rawConn { return dialRaw(n.t, "tcp", n.Addr()) }

func putFrame(id uint32, key string, data []byte) []byte {
	return rawtest.Frame(wire.TypePut, id, (&wire.Put{Key: []byte(key), Data: data}).Append(nil))
}

func getFrame(id uint32, key string, offset, length uint64) []byte {
	return rawtest.Frame(wire.TypeGet, id, (&wire.Get{Key: []byte(key), Range: wire.Range{Offset: offset, Length: length}}).Append(nil))
}

func (c *rawConn) send(frames ...[]byte) {
	if _, err := c.Write(slices.Concat(frames...)); err != nil {
		c.t.Errorf("writing: %v", err)
	}
}

func (c *rawConn) replies(count int) map[uint32]rawtest.Reply {
	c.t.Helper()
	return rawtest.ReadReplies(c.t, c.r, count)
}

// call sends one frame, and fails the test unless its answer has the code.
func (c *rawConn) call(want wire.Code, request []byte) []byte {
	c.t.Helper()
	c.send(request)
	r, answered := c.replies(1)[binary.BigEndian.Uint32(request[12:])]
	if !answered || r.Error.Code != want {
		c.t.Fatalf("frame %.40x: got %+.200v, want code %d", request, r, want)
	}
	return r.Data
}

func (c *rawConn) expectClosed() {
	c.t.Helper()
	if n, err := io.Copy(io.Discard, c.r); errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("the connection is still open after %d bytes", n)
	}
}

func TestELCAValuesOfEverySize(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	dir, err := os.MkdirTemp("", "elca") // t.TempDir may be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir) //nolint:errcheck // a temporary directory
	cfg.Node.Socket = filepath.Join(dir, "s")
	n := startNode(t, cfg)
	for _, c := range []*rawConn{n.raw(), dialRaw(t, "unix", cfg.Node.Socket)} {
		c.call(0, rawtest.Frame(wire.TypeHello, 1, nil))
		for i, size := range []int{0, 1, 2 * kib, 8 * kib, 17 * kib, 33 * kib, 64 * kib, 64*kib + 1, 128 * kib, 140 * kib, mib + 1, 4 * mib} {
			key, value := fmt.Sprint("k", size), randomBytes(uint64(i), size)
			if version := c.call(0, putFrame(2, key, value)); len(version) != 8 {
				t.Fatalf("a Put's reply has %d bytes", len(version))
			}
			for _, r := range [][2]int{{0, 0}, {size / 2, 0}, {size / 3, 5}, {size, 0}, {0, size + 9}} {
				end := size
				if r[1] != 0 {
					end = min(r[0]+r[1], size)
				}
				if got := c.call(0, getFrame(3, key, uint64(r[0]), uint64(r[1]))); !bytes.Equal(got, value[r[0]:end]) {
					t.Fatalf("size %d, range %v: got %d other bytes", size, r, len(got))
				}
			}
			c.call(wire.CodePastEnd, getFrame(4, key, uint64(size+1), 0))
			remove := rawtest.Frame(wire.TypeDelete, 5, (&wire.Delete{Key: []byte(key)}).Append(nil))
			if first, second := c.call(0, remove), c.call(0, remove); first[0] != 1 || second[0] != 0 {
				t.Fatalf("size %d: existed is %v, then %v", size, first, second)
			}
			c.call(wire.CodeNotFound, getFrame(6, key, 0, 0))
		}
	}
}

func TestELCAChunksAndCommit(t *testing.T) {
	t.Parallel()
	c := startNode(t, testConfig(t)).raw()
	value := randomBytes(1, 4*mib+100_000)
	var ids wire.IDs
	for chunk := range slices.Chunk(value, wire.ChunkSize) {
		ids = ids.Add(wire.HashFarm.ID(chunk))
	}
	has := rawtest.Frame(wire.TypeHasChunk, 1, (&wire.HasChunk{IDs: ids}).Append(nil))
	commit := func(size int) []byte {
		return rawtest.Frame(wire.TypeCommit, 2, (&wire.Put{Key: []byte("k"), Data: wire.Manifest{Size: uint64(size), IDs: ids}.Append(nil)}).Append(nil))
	}
	putChunk := func(i int, data []byte) []byte {
		return rawtest.Frame(wire.TypePutChunk, 3, (&wire.PutChunk{ID: ids.At(i), Data: data}).Append(nil))
	}
	c.call(0, putFrame(1, "k", []byte("earlier")))
	c.call(0, putChunk(0, value[:4*mib]))
	c.call(wire.CodeBadRequest, putChunk(1, value[4*mib+1:]))
	c.call(wire.CodeBadRequest, putChunk(1, value[:mib]))
	if got := c.call(0, has); !bytes.Equal(got, []byte{1, 0}) {
		t.Fatalf("HasChunk gave %v", got)
	}
	c.call(wire.CodeTooLarge, commit(len(value)))
	c.call(0, putChunk(1, value[4*mib:]))
	c.call(wire.CodeBadRequest, commit(len(value)-1))
	if got := c.call(0, getFrame(4, "k", 0, 0)); string(got) != "earlier" {
		t.Fatalf("failed commits left %.20q", got)
	}
	c.call(0, commit(len(value)))
	if !bytes.Equal(c.call(0, getFrame(4, "k", 0, 0)), value) {
		t.Fatal("the committed value differs")
	}
	getChunk := func(g wire.GetChunk) []byte { return rawtest.Frame(wire.TypeGetChunk, 5, g.Append(nil)) }
	if !bytes.Equal(c.call(0, getChunk(wire.GetChunk{ID: ids.At(0)})), value[:4*mib]) {
		t.Fatal("the chunk differs")
	}
	got := c.call(0, getChunk(wire.GetChunk{ID: ids.At(1), Offset: 7, Length: 9, Hashes: true}))
	if binary.BigEndian.Uint32(got) != 100_000 || wire.HashFarm.Sum(got[4:36]) != ids.At(1) || !bytes.Equal(got[36:], value[4*mib+7:][:9]) {
		t.Fatalf("a range with hashes is %x", got)
	}
	c.call(wire.CodePastEnd, getChunk(wire.GetChunk{ID: ids.At(1), Offset: 100_001}))
	c.call(wire.CodeNotFound, getChunk(wire.GetChunk{ID: wire.ChunkID{1}}))
}

func TestELCABadPayloadsLeaveTheConnectionOpen(t *testing.T) {
	t.Parallel()
	c := startNode(t, testConfig(t)).raw()
	c.call(0, putFrame(1, "k", []byte("v")))
	for _, bad := range []struct {
		code  wire.Code
		frame []byte
	}{
		{wire.CodeBadRequest, rawtest.Frame(wire.TypeGet, 1, []byte{0, 1})},
		{wire.CodeBadRequest, rawtest.Frame(wire.TypePut, 2, nil)},
		{wire.CodeBadRequest, rawtest.Frame(wire.TypeDelete, 3, []byte{0, 0, 9, 'k'})},
		{wire.CodeBadRequest, rawtest.Frame(wire.TypeGetChunk, 4, []byte{1})},
		{wire.CodeBadRequest, rawtest.Frame(wire.TypeGossipPush, 5, []byte{1})},
		{wire.CodeBadRequest, rawtest.Frame(wire.TypePut, 6, make([]byte, mib))},
		{wire.CodeBadRequest, rawtest.Frame(wire.TypeGet, 7, make([]byte, mib))},
		{wire.CodeBadRequest, getFrame(8, "", 0, 0)},
		{wire.CodeTooLarge, getFrame(9, strings.Repeat("k", wire.MaxKey+1), 0, 0)},
		{wire.CodeTooLarge, putFrame(10, strings.Repeat("k", wire.MaxKey+1), make([]byte, mib))},
		{wire.CodeTooLarge, putFrame(11, "k", make([]byte, 4*mib+1))},
		{wire.CodeUnsupported, rawtest.Frame(0x7777, 12, []byte("x"))},
		{wire.CodeUnsupported, rawtest.Frame(0x7777, 13, make([]byte, wire.MaxPayload))},
	} {
		c.call(bad.code, bad.frame)
		if got := c.call(0, getFrame(99, "k", 0, 0)); string(got) != "v" {
			t.Fatalf("after %.30x the value is %q", bad.frame, got)
		}
	}
	longest := strings.Repeat("k", wire.MaxKey)
	c.call(0, putFrame(1, longest, make([]byte, 64*kib)))
	c.call(0, getFrame(1, longest, 0, 0))
}

func TestELCABadHeadersGetAnErrorAndAClose(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	altered := func(at int, b byte) []byte {
		f := getFrame(7, "k", 0, 0)
		f[at] = b
		return append(f, make([]byte, 100*kib)...)
	}
	for code, bad := range map[wire.Code][]byte{wire.CodeBadRequest: []byte("GET /\r\n"), wire.CodeUnsupported: altered(5, 2), wire.CodeTooLarge: altered(8, 1)} {
		c := n.raw()
		c.send(putFrame(1, "k", randomBytes(1, mib)), bad)
		var codes []wire.Code
		for _, r := range c.replies(2) {
			codes = append(codes, r.Error.Code)
		}
		slices.Sort(codes)
		if !slices.Equal(codes, []wire.Code{0, code}) {
			t.Errorf("got codes %v, want the put's success and %d", codes, code)
		}
		c.expectClosed()
	}
}

func TestELCARandomPayloadsNeverBreakTheNode(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	c, rng := n.raw(), rand.New(rand.NewPCG(1, 2))
	for i := range 4000 {
		payload := make([]byte, rng.IntN(60))
		for k := range payload {
			payload[k] = byte(rng.IntN(3) * rng.IntN(3))
		}
		if frameType := wire.Type(rng.IntN(5)<<8 | rng.IntN(26)); frameType != wire.TypeGossipPush { // that has no reply
			c.send(rawtest.Frame(frameType, uint32(i), payload))
			c.replies(1)
		}
	}
	if s := n.stats(); s.Node.Panics != 0 || s.Errors["internal_error"] != 0 {
		t.Fatalf("%d panics, errors %v", s.Node.Panics, s.Errors)
	}
}

// The frames are cut at random places, and mix the loop's path with the workers'.
func TestELCAPipelinedRequestsKeepTheirKeysOrder(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		cfg := testConfig(t)
		cfg.Disk.SyncDelay = 10 * time.Millisecond
		c, rng := startNode(t, cfg).raw(), rand.New(rand.NewPCG(seed, 0))
		var stream []byte
		model, want := map[string][]byte{}, map[uint32][]byte{}
		const requests = 1500
		for id := range uint32(requests) {
			switch key := fmt.Sprint("k", rng.IntN(5)); rng.IntN(8) {
			case 0:
				delete(model, key)
				stream = append(stream, rawtest.Frame(wire.TypeDelete, id, (&wire.Delete{Key: []byte(key)}).Append(nil))...)
			case 1, 2, 3:
				model[key] = randomBytes(uint64(id), 1+rng.IntN([]int{100, 100, 3 * kib, 70 * kib, 200 * kib}[rng.IntN(5)]))
				stream = append(stream, putFrame(id, key, model[key])...)
			default:
				want[id] = model[key]
				stream = append(stream, getFrame(id, key, 0, 0)...)
			}
		}
		go func() {
			for len(stream) > 0 {
				n := min(len(stream), 1+rng.IntN([]int{30, 3000, 300_000}[rng.IntN(3)]))
				c.send(stream[:n])
				stream = stream[n:]
			}
		}()
		for id, r := range c.replies(requests) {
			value, isGet := want[id]
			if missing := isGet && value == nil; (r.Error.Code != 0) != missing || (isGet && !bytes.Equal(r.Data, value)) {
				t.Fatalf("seed %d, request %d: %d bytes and %v, want %d bytes", seed, id, len(r.Data), r.Error, len(value))
			}
		}
	}
}

func TestELCARepliesOutliveAHalfClose(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	large, small := randomBytes(1, 20*mib), randomBytes(2, 60*kib)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/large", large)
	n.expect(http.StatusCreated, http.MethodPut, "/cache/small", small)
	c := n.raw()
	c.send(getFrame(0, "large", 0, 0))
	for id := range uint32(300) {
		c.send(getFrame(id+1, "small", 0, 0))
	}
	if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	time.Sleep(150 * time.Millisecond) // long enough for the node to let go of its blocks
	for id, r := range c.replies(301) {
		if !bytes.Equal(r.Data, small) && (id != 0 || !bytes.Equal(r.Data, large)) {
			t.Fatalf("request %d: %d bytes, %v", id, len(r.Data), r.Error)
		}
	}
	c.expectClosed()
}

func TestELCAUploadThatBreaksOffLeavesTheEarlierValue(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	n.raw().call(0, putFrame(1, "k", []byte("earlier")))
	for _, size := range []int{100, 50 * kib, 3 * mib} {
		c, f := n.raw(), putFrame(1, "k", randomBytes(1, size))
		c.send(f[:len(f)-1])
		if err := c.Conn.(*net.TCPConn).CloseWrite(); err != nil {
			t.Fatal(err)
		}
		c.expectClosed()
		if got := n.expect(http.StatusOK, http.MethodGet, "/cache/k", nil).body; string(got) != "earlier" {
			t.Fatalf("size %d: the value is now %.20q", size, got)
		}
	}
}

func TestELCAConnectionReturnsToItsLoop(t *testing.T) {
	t.Parallel()
	c, value := startNode(t, testConfig(t)).raw(), randomBytes(1, mib)
	for range 3 {
		c.call(0, putFrame(1, "k", value))
		for i := range 300 {
			if got := c.call(0, getFrame(2, "k", uint64(i), 1)); got[0] != value[i] {
				t.Fatalf("byte %d differs", i)
			}
		}
	}
}

// loopHits returns a function that makes a pipeline of small Gets, and allocates
// nothing itself.
func loopHits(t testing.TB, depth int) func() {
	cfg := testConfig(t)
	cfg.Disk.Size, cfg.Cluster.GossipInterval, cfg.Cluster.FailureTimeout = 0, time.Minute, time.Hour
	c := startNode(t, cfg).raw()
	c.call(0, putFrame(1, "key", make([]byte, 128)))
	requests, replies := bytes.Repeat(getFrame(2, "key", 0, 0), depth), make([]byte, depth*(wire.HeaderSize+wire.GetReplySize+128))
	return func() {
		if _, err := c.Write(requests); err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadFull(c.Conn, replies); err != nil {
			t.Fatal(err)
		}
	}
}

// BenchmarkMemoryHit counts the allocations of the whole process, for one Get
// through a real socket and the event loop.
func BenchmarkMemoryHit(b *testing.B) {
	for _, depth := range []int{1, 32} {
		b.Run(fmt.Sprint("depth=", depth), func(b *testing.B) {
			round := loopHits(b, depth)
			b.ReportAllocs()
			for b.Loop() {
				round()
			}
		})
	}
}
