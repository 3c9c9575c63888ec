package node

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/wire"
)

// slowReader has asked for the start of a value, and reads no more than its first bytes until it is told to.
type slowReader struct {
	name string
	want []byte
	read func() []byte // up to the end, or to where the node broke off
}

func askSlowly(t *testing.T, address string, request []byte) *bufio.Reader {
	socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	if err := socket.SetDeadline(time.Now().Add(3 * time.Minute)); err != nil {
		t.Fatal(err)
	}
	if err := socket.(*net.TCPConn).SetReadBuffer(200 * kib); err != nil {
		t.Fatal(err)
	}
	if _, err := socket.Write(request); err != nil {
		t.Fatal(err)
	}
	in := bufio.NewReader(socket)
	if _, err := in.Peek(kib); err != nil {
		t.Fatal(err)
	}
	return in
}

func slowHTTP(t *testing.T, address, path string, length int) func() []byte {
	in := askSlowly(t, address, fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\nRange: bytes=0-%d\r\n\r\n", path, address, length-1))
	return func() []byte {
		response, err := http.ReadResponse(in, nil)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close() //nolint:errcheck // it is read to its end
		body, _ := io.ReadAll(response.Body)
		return body
	}
}

func slowELCA(t *testing.T, address, key string, length int) func() []byte {
	get := (&wire.Get{Key: []byte(key), Range: wire.Range{Length: uint64(length)}}).Append(nil)
	in := askSlowly(t, address, append(wire.Header{Type: wire.TypeGet, Length: uint32(len(get)), ID: 1}.Append(nil), get...))
	return func() (body []byte) {
		for head := make([]byte, wire.HeaderSize); len(body) < length; {
			var h wire.Header
			if _, err := io.ReadFull(in, head); err != nil || h.Parse(head) != nil || h.Type != wire.TypeGet.Reply() {
				break
			}
			payload, _ := io.ReadAll(io.LimitReader(in, int64(h.Length)))
			body = append(body, payload[min(wire.GetReplySize, len(payload)):]...)
		}
		return body
	}
}

// A long read stays in the node's send queue, and a short one in the client's receive queue,
// where the node cannot see it.
func TestSplicedBytesOutlastTheReuseOfTheirMemory(t *testing.T) {
	const short = 160 * kib
	cfg := testConfig(t)
	cfg.Memory.Size, cfg.Disk.Size, cfg.Limits.StallTimeout = 48*mib, 0, 5*time.Minute
	cfg.S3.Listen, cfg.S3.AnyBucket = "127.0.0.1:0", true
	n := startNode(t, cfg)
	var readers []slowReader
	for _, length := range []int{short, wire.ChunkSize} {
		for _, api := range []string{"elca", "http", "s3"} {
			key := fmt.Sprintf("bucket/%s-%d", api, length)
			value := randomBytes(uint64(len(readers)), wire.ChunkSize)
			n.expect(http.StatusCreated, http.MethodPut, "/cache/"+key, value)
			awaitSplicing(t, n, key, wire.ChunkSize/2)
			before := n.stats().Connections.SplicedBytes
			r := slowReader{name: key, want: value[:length]}
			switch api {
			case "elca":
				r.read = slowELCA(t, n.Addr(), key, length)
			case "http":
				r.read = slowHTTP(t, n.HTTPAddr(), "/cache/"+key, length)
			case "s3":
				r.read = slowHTTP(t, n.S3Addr(), "/"+key, length)
			}
			eventually(t, key+" is spliced", func() bool { return n.stats().Connections.SplicedBytes > before })
			readers = append(readers, r)
		}
	}
	if n.stats().Connections.SplicedHeld == 0 {
		t.Error("the pages in the sockets are not counted")
	}

	for _, r := range readers {
		if _, err := n.try(http.MethodPut, "/cache/"+r.name, []byte("replaced")); err != nil {
			t.Fatal(err)
		}
	}
	filler := randomBytes(99, wire.ChunkSize)
	for i := range 2 * int(cfg.Memory.Size) / len(filler) {
		filler[0] = byte(i)
		n.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/filler", i), filler)
	}

	for _, r := range readers {
		got := r.read()
		if len(got) < short || !bytes.HasPrefix(r.want, got) {
			t.Errorf("%s: the %d bytes that came are not the start of the value", r.name, len(got))
		}
		if len(got) == wire.ChunkSize {
			t.Errorf("%s was not evicted", r.name)
		}
	}
}

// The end of a 100 KiB value shares a block with the ends of others. That block stays in use when
// the value is replaced, and the next value's end takes the same slot.
func TestASplicedEndOutlastsTheReuseOfItsSlot(t *testing.T) {
	const size = 100 * kib
	for api, ask := range map[string]func(*testing.T, *testNode) func() []byte{
		"elca": func(t *testing.T, n *testNode) func() []byte { return slowELCA(t, n.Addr(), "hot", size) },
		"http": func(t *testing.T, n *testNode) func() []byte { return slowHTTP(t, n.HTTPAddr(), "/cache/hot", size) },
	} {
		t.Run(api, func(t *testing.T) {
			cfg := testConfig(t)
			cfg.Memory.Size, cfg.Disk.Size, cfg.Limits.StallTimeout = 16*mib, 0, 5*time.Minute
			n := startNode(t, cfg)
			value := randomBytes(1, size)
			n.expect(http.StatusCreated, http.MethodPut, "/cache/hot", value)
			n.expect(http.StatusCreated, http.MethodPut, "/cache/neighbour", randomBytes(2, size))
			awaitSplicing(t, n, "hot", size)
			before := n.stats().Connections.SplicedBytes
			read := ask(t, n)
			if api == "http" { // ELCA's event loop copies a value of this size
				eventually(t, "the end is spliced", func() bool { return n.stats().Connections.SplicedBytes > before+wire.BlockSize })
			}

			if _, err := n.try(http.MethodPut, "/cache/hot", randomBytes(3, size)); err != nil {
				t.Fatal(err)
			}
			filler := randomBytes(4, size)
			for i := range 2 * int(cfg.Memory.Size) / size {
				copy(filler, fmt.Sprint(i))
				n.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/filler", i), filler)
			}
			if got := read(); !bytes.Equal(got, value) {
				t.Errorf("the %d bytes that came are not the value that was asked for", len(got))
			}
		})
	}
}

// awaitSplicing reads a value until one read has spliced so many bytes, which takes some reads
// without huge pages.
func awaitSplicing(t *testing.T, n *testNode, key string, least uint64) {
	eventually(t, "a whole read is spliced", func() bool {
		before := n.stats().Connections.SplicedBytes
		n.expect(http.StatusOK, http.MethodGet, "/cache/"+key, nil)
		return n.stats().Connections.SplicedBytes >= before+least
	})
}

func dialWithReno(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if err := raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") }); err != nil {
			return err
		}
		return err
	}}
	return dialer.DialContext(ctx, network, address)
}

func TestChunksAreSplicedToPeers(t *testing.T) {
	if modes, err := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled"); err != nil || bytes.Contains(modes, []byte("[never]")) {
		t.Skip("without huge pages, a chunk's first send is a copy")
	}
	cfg := testConfig(t)
	first := startDialling(t, cfg, dialWithReno)
	cfg = testConfig(t)
	cfg.Cluster.Seeds = []string{first.Addr()}
	second := startNode(t, cfg)
	eventually(t, "the cluster forms", func() bool { return first.stats().Cluster.Active == 2 && second.Ready() })

	value := randomBytes(1, wire.ChunkSize)
	first.expect(http.StatusCreated, http.MethodPut, "/cache/key", value)
	eventually(t, "the chunk is pushed", func() bool { return first.stats().Cluster.PushedBytes >= wire.ChunkSize })
	if spliced := first.stats().Connections.SplicedBytes; spliced == 0 {
		t.Error("the push was copied")
	}
	if got := second.expect(http.StatusOK, http.MethodGet, "/cache/key", nil); !bytes.Equal(got.body, value) || second.stats().Cluster.FetchedBytes > 0 {
		t.Error("the peer did not get the chunk")
	}
}
