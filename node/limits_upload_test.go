package node

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/wire"
)

// rawUpload is a put of one chunk, on a connection of its own.
type rawUpload struct {
	*rawConn
	elca bool
}

// beginUpload sends all that comes before the value's bytes.
func (n *testNode) beginUpload(key string, elca bool) rawUpload {
	if elca {
		c, fields := n.raw(), (&wire.Put{Key: []byte(key)}).Append(nil)
		c.send(wire.Header{Type: wire.TypePut, Length: uint32(len(fields) + wire.ChunkSize)}.Append(nil), fields)
		return rawUpload{c, true}
	}
	c := dialRaw(n.t, "tcp", n.HTTPAddr())
	c.send(fmt.Appendf(nil, "PUT /cache/%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", key, wire.ChunkSize))
	return rawUpload{c, false}
}

// finish sends the rest, and fails the test unless the value is stored.
func (u rawUpload) finish(rest io.Reader) {
	_, err := io.Copy(u.Conn, rest)
	head := make([]byte, wire.HeaderSize)
	if err == nil {
		_, err = io.ReadFull(u.r, head)
	}
	var h wire.Header
	stored := bytes.HasPrefix(head, []byte("HTTP/1.1 201")) || (h.Parse(head) == nil && h.Type == wire.TypePut.Reply())
	if !stored {
		u.t.Errorf("an upload, by ELCA: %v, got %q, %v", u.elca, head, err)
	}
}

func TestLimitPausingUploadsAreNotCut(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Memory.Size = 256 * mib
	n, data := startNode(t, cfg), randomBytes(1, 5*mib)
	var uploads []rawUpload
	for i := range 20 {
		uploads = append(uploads, n.beginUpload(fmt.Sprint(i), i%2 == 0))
		uploads[i].send(data[i:][:3*mib])
	}
	time.Sleep(1200 * time.Millisecond) // they count as stalled
	if class := n.stats().Budget["uploads"]; class.UsedBytes < mib || class.UsedBytes > 70*mib || class.SizeBytes != 136*mib || class.Waiting != 0 {
		t.Errorf("up to 60 MiB have arrived, and the budget shows %+v", class)
	}
	n.expect(http.StatusCreated, http.MethodPut, "/cache/fast", data)
	for i, u := range uploads {
		u.finish(bytes.NewReader(data[i:][3*mib : 4*mib]))
		if !bytes.Equal(n.expect(http.StatusOK, http.MethodGet, fmt.Sprint("/cache/", i), nil).body, data[i:][:4*mib]) {
			t.Errorf("value %d differs", i)
		}
	}
}

// paced gives its bytes as a link of linkRate would.
type paced struct {
	io.Reader
	due time.Time
}

const linkRate = 1e6

func (p *paced) Read(b []byte) (int, error) {
	n, err := p.Reader.Read(b)
	if late := time.Now().Add(-50 * time.Millisecond); p.due.Before(late) {
		p.due = late
	}
	p.due = p.due.Add(time.Duration(n) * time.Second / linkRate)
	time.Sleep(time.Until(p.due))
	return n, err
}

func TestLimitUploadsBeyondTheBudgetAllFinish(t *testing.T) {
	t.Parallel()
	n, data := startNode(t, testConfig(t)), randomBytes(1, 5*mib)
	var uploads sync.WaitGroup
	for i := range 32 {
		u := n.beginUpload(fmt.Sprint(i), i%2 == 0)
		// The slow start has all of them under way together.
		uploads.Go(func() {
			u.finish(io.MultiReader(&paced{Reader: bytes.NewReader(data[i:][:200*kib])}, bytes.NewReader(data[i:][200*kib:4*mib])))
		})
	}
	uploads.Wait()
}

// BenchmarkSlowTransfers moves a chunk on each of many links of 1 MB/s, with default memory.
// It reports how long all took against one link's time, and the slowest 2 MiB put beside them.
func BenchmarkSlowTransfers(b *testing.B) {
	for _, c := range []struct{ http, elca, downloads int }{{50, 0, 0}, {0, 50, 0}, {25, 25, 50}, {500, 0, 0}, {0, 500, 0}, {250, 250, 500}} {
		b.Run(fmt.Sprintf("http=%d,elca=%d,downloads=%d", c.http, c.elca, c.downloads), func(b *testing.B) {
			for b.Loop() {
				slowTransfers(b, c.http, c.elca, c.downloads)
			}
		})
	}
}

func slowTransfers(b *testing.B, byHTTP, byELCA, downloads int) {
	data := randomBytes(1, 5*mib)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		w.Header().Set("Content-Type", "application/octet-stream")
		object := bytes.NewReader(data[mib-wire.KeyPoint([]byte(r.URL.Path))%(512*kib):][:4*mib])
		http.ServeContent(w, r, "", time.Time{}, struct {
			io.Reader
			io.Seeker
		}{&paced{Reader: object}, object})
	}))
	defer origin.Close()
	cfg := testConfig(b)
	cfg.Memory.Size, cfg.Disk.Size = DefaultConfig().Memory.Size, DefaultConfig().Disk.Size
	cfg.Pools = []PoolConfig{{Prefix: "o/", Origin: origin.URL + "/", OriginConcurrency: 64}}
	n := startNode(b, cfg)
	defer n.shut()
	var transfers sync.WaitGroup
	began, done := time.Now(), make(chan time.Duration)
	for i := range byHTTP + byELCA {
		u := n.beginUpload(fmt.Sprint(i), i >= byHTTP)
		transfers.Go(func() { u.finish(&paced{Reader: bytes.NewReader(data[i:][:4*mib])}) })
	}
	for i := range downloads {
		c := dialRaw(b, "tcp", n.HTTPAddr())
		c.send(fmt.Appendf(nil, "GET /cache/o/%d HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n", i))
		transfers.Go(func() {
			if got, err := io.Copy(io.Discard, c); got < 4*mib {
				b.Errorf("download %d: %d bytes, %v", i, got, err)
			}
		})
	}
	go func() {
		transfers.Wait()
		done <- time.Since(began)
	}()
	for i, slowest := 0, time.Duration(0); ; i++ {
		select {
		case took := <-done:
			b.ReportMetric(took.Seconds()/(4*mib/linkRate), "link-times")
			b.ReportMetric(slowest.Seconds()*1000, "slowest-put-ms")
			b.ReportMetric(0, "ns/op")
			return
		case <-time.After(250 * time.Millisecond):
		}
		start := time.Now()
		n.expect(http.StatusCreated, http.MethodPut, "/cache/fast", data[i:][:2*mib])
		slowest = max(slowest, time.Since(start))
	}
}

// BenchmarkSlowReaders has 60 clients read a value each from the disk at 1 MB/s. The values take
// twice the memory. It reports the bytes read from the disk against those served.
func BenchmarkSlowReaders(b *testing.B) {
	for _, memory := range []int{256 * mib, 1024 * mib} {
		b.Run(fmt.Sprintf("memory=%dMiB", memory/mib), func(b *testing.B) {
			for b.Loop() {
				slowReaders(b, memory)
			}
		})
	}
}

func slowReaders(b *testing.B, memory int) {
	const readers = 60
	size := (2*memory/readers/wire.ChunkSize + 1) * wire.ChunkSize
	cfg := testConfig(b)
	cfg.Memory.Size, cfg.Disk.Size = int64(memory), int64(2*readers*size)
	n, data := startNode(b, cfg), randomBytes(1, size+readers)
	defer n.shut()
	for i := range readers {
		n.expect(http.StatusCreated, http.MethodPut, fmt.Sprint("/cache/", i), data[i:][:size], "X-ElCache-Write", "through")
		n.expect(http.StatusNoContent, http.MethodDelete, fmt.Sprint("/cache/", i, "?tier=memory"), nil)
	}
	before := n.store.Stats().DiskRead
	var reads sync.WaitGroup
	for i := range readers {
		c := dialRaw(b, "tcp", n.HTTPAddr())
		c.send(fmt.Appendf(nil, "GET /cache/%d HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n", i))
		reads.Go(func() {
			if got, err := io.Copy(io.Discard, &paced{Reader: c}); got < int64(size) {
				b.Errorf("reader %d: %d bytes, %v", i, got, err)
			}
		})
	}
	reads.Wait()
	b.ReportMetric(float64(n.store.Stats().DiskRead-before)/float64(readers*size), "disk-bytes/byte")
	b.ReportMetric(0, "ns/op")
}

func TestLimitChunkWiseUploadsToMemoryAloneTakeTurns(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	cfg.Disk.Size = 0
	c, began := startNode(t, cfg).raw(), time.Now()
	for _, key := range []string{"a", "b", "c"} {
		has := wire.HasChunk{Pool: []byte(key), ValueSize: 24 * mib, IDs: make(wire.IDs, 6*wire.IDSize)}
		c.call(0, rawtest.Frame(wire.TypeHasChunk, 1, has.Append(nil)))
	}
	if took := time.Since(began); took < time.Second {
		t.Errorf("72 MiB were let into 64 after %v, before any of them had stalled", took)
	}
}

// A small value is charged in full before it has arrived, so a byte now and then is no progress.
func TestLimitTricklingSmallPutsGiveWay(t *testing.T) {
	t.Parallel()
	const size = 60 * kib
	for name, begin := range map[string]func(n *testNode) *rawConn{
		"HTTP": func(n *testNode) *rawConn {
			c := dialRaw(n.t, "tcp", n.HTTPAddr())
			c.send(fmt.Appendf(nil, "PUT /cache/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", size))
			return c
		},
		"ELCA": func(n *testNode) *rawConn {
			c, fields := n.raw(), (&wire.Put{Key: []byte("k")}).Append(nil)
			c.send(wire.Header{Type: wire.TypePut, Length: uint32(len(fields) + size)}.Append(nil), fields)
			return c
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startNode(t, testConfig(t))
			ctx, stop := context.WithTimeout(t.Context(), 25*time.Second) // within stall_timeout
			var crowd sync.WaitGroup
			for range 170 {
				c := begin(n)
				crowd.Go(func() {
					for err := error(nil); err == nil && ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
						_, err = c.Write([]byte{0})
					}
					_ = c.Close() // the node may have closed it
				})
			}
			requests := n.store.Budget().Requests
			eventually(t, "the crowd has the memory", func() bool { return requests.Free() < 3*size })
			for range 3 { // they cannot all get in as the newest
				n.expect(http.StatusCreated, http.MethodPut, "/cache/quick", make([]byte, size))
			}
			if ctx.Err() != nil {
				t.Error("the puts had to wait until the crowd left")
			}
			stop()
			crowd.Wait()
		})
	}
}

func TestLimitUploadsToAClusterWithoutDisksTakeTurns(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, func(cfg *Config) {
		longTimeouts(cfg)
		cfg.Disk.Size = 0
	})
	const size = 16 * mib
	c, noise := nodes[0].client(), sharedRandomBytes()
	var uploads sync.WaitGroup
	for i := range 24 { // four times what the nodes can hold
		uploads.Go(func() {
			key, data := fmt.Sprint(i), noise[i:][:size]
			if i%4 > 0 {
				if _, err := c.Put(testContext(t), key, data); err != nil {
					t.Errorf("by ELCA: %v", err)
				}
			} else if r, err := nodes[i%3].try(http.MethodPut, "/cache/"+key, data); err != nil || r.status != http.StatusCreated {
				t.Errorf("by HTTP: %d %s, %v", r.status, r.body, err)
			}
		})
	}
	uploads.Wait()
}
