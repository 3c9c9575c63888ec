package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/internal/rawtest"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func TestOriginFetchesOnlyWhatIsNeeded(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		const size = 22*mib + 5
		ctx, data := testContext(o), o.publish("a", size)
		info, err := o.client.Stat(ctx, "o/a")
		if err != nil || info.Size != size || info.ContentType != "application/x-blob" {
			o.Fatalf("Stat: %+v, %v", info, err)
		}
		for _, n := range o.nodes {
			h := n.expect(http.StatusOK, http.MethodHead, "/cache/o/a", nil).header
			if h.Get("Content-Length") != strconv.Itoa(size) || h.Get("X-ElCache-Tier") != "origin" || h.Get("ETag") != `"`+strconv.FormatUint(info.Version, 10)+`"` {
				o.Errorf("HEAD: %v", h)
			}
		}
		if _, spans, err := o.client.Check(ctx, "o/a"); err != nil || len(spans) > 0 {
			o.Errorf("Check: %v, %v", spans, err)
		}
		o.fetched(size)

		first := o.nodes[0].expect(http.StatusPartialContent, http.MethodGet, "/cache/o/a", nil, "Range", "bytes=-3")
		if tier := first.header.Get("X-ElCache-Tier"); tier != "origin" || !bytes.Equal(first.body, data[size-3:]) {
			o.Errorf("the last bytes are %x, from %q", first.body, tier)
		}
		for way := range o.ways() {
			o.gives(way, "a", data, 4*mib+7, 3*mib)
			o.gives(way, "a", data, 12*mib-1, 2)
		}
		o.fetched(size, 1, 2, 3, 5)
		// A small read that names its version is answered on the event loop.
		if got, err := o.client.Get(ctx, "o/a", client.Range(5*mib, 9), client.AtVersion(info.Version)); err != nil || !bytes.Equal(got, data[5*mib:][:9]) {
			o.Errorf("a read at the version: %x, %v", got, err)
		}
		if list, err := o.client.List(ctx, "o/"); err != nil || len(list) != 1 || list[0].Version != info.Version {
			o.Errorf("List: %v, %v", list, err)
		}

		var readers sync.WaitGroup
		for way := range o.ways() {
			readers.Go(func() { o.gives(way, "a", data, 0, -1) })
		}
		readers.Wait()
		o.fetched(size, 0, 1, 2, 3, 4, 5)
		if heads := len(o.asked(http.MethodHead, "a")); heads != 1 {
			o.Errorf("%d HEADs, want 1", heads)
		}
	})
}

func TestOriginReadsAhead(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		const size = 12*mib + 1
		conn := o.nodes[0].raw() // the Go client would leave a slow node, and so split a run between two
		// The coordinator sees the small reads of a chunk that is arriving, and the store those of one
		// that it has. Each needs 256 KiB of a run, so the test decides at which step the chunk is stored.
		for n, c := range []struct{ step, steps, arriving, ahead int }{{64 * kib, 8, 8, 1}, {64 * kib, 8, 1, 1}, {mib, 3, 1, 1}, {4 * mib, 3, 1, 3}} {
			for _, way := range []int{0, len(o.nodes)} {
				if way > 0 && raceEnabled() {
					break
				}
				name, gate := fmt.Sprint(n, "-", way), make(chan struct{})
				data := o.publish(name, size)
				o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
					serve(&originPauser{w, c.arriving * c.step, func() { originAwait(gate, r) }}, r)
				})
				for i := range c.steps {
					if way == 0 {
						o.gives(way, name, data, i*c.step, c.step)
					} else {
						get := wire.Get{Key: []byte("o/" + name), Range: wire.Range{Offset: uint64(i * c.step), Length: uint64(c.step)}}
						if got := conn.call(0, rawtest.Frame(wire.TypeGet, 1, get.Append(nil))); !bytes.Equal(got, data[i*c.step:][:c.step]) {
							o.Errorf("%s at step %d: %d other bytes", name, i, len(got))
						}
					}
					if i+1 == c.arriving {
						close(gate)
						o.awaitCached(name, 0)
					}
				}
				eventually(o, name+" is read ahead", func() bool {
					return o.askedFor(name, size, c.ahead*wire.ChunkSize)
				})
				// Chunks that are on their way take the memory that the next run needs to be read ahead.
				for chunk := range max(c.ahead, 2) + 1 {
					o.awaitCached(name, chunk*wire.ChunkSize)
				}
			}
		}
	})
}

func TestOriginReadsAheadOnceThereIsRoom(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Memory.Size = 20 * mib }, func(o *originRig) {
		const size, step = 12 * mib, 64 * kib
		gate := make(chan struct{})
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if !strings.HasPrefix(r.Header.Get("Range"), "bytes=0-") {
				originAwait(gate, r)
			}
			serve(w, r)
		})
		first, data := o.publish("first", size), o.publish("a", size)
		beginRun := func(name string, data []byte) {
			o.gives(0, name, data, 0, step)
			o.awaitCached(name, 0)
			for i := 1; i < 8; i++ {
				o.gives(0, name, data, i*step, step)
			}
		}
		beginRun("first", first)
		beginRun("a", data)
		if o.askedFor("a", size, wire.ChunkSize) {
			o.Fatal("the first run has left room for the second")
		}
		close(gate)
		o.givesEverywhere("first", first)
		for at := 8 * step; at < wire.ChunkSize; at += step {
			o.gives(0, "a", data, at, step)
		}
		eventually(o, "the last run is read ahead", func() bool { return o.askedFor("a", size, wire.ChunkSize) })
	})
}

func TestOriginOutlivesTheFirstAsker(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		data, gate := o.publish("a", 5*mib), make(chan struct{})
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if r.Method == http.MethodGet {
				select {
				case <-gate:
				case <-r.Context().Done():
				}
			}
			serve(w, r)
		})
		n := o.nodes[0]
		ctx, leave := context.WithCancel(testContext(o))
		var first, rest sync.WaitGroup
		first.Go(func() {
			req, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.HTTPAddr()+"/cache/o/a", nil) // the URL is valid
			req.Header.Set("Range", "bytes=0-9")
			if resp, err := new(http.Transport).RoundTrip(req); err == nil {
				o.Errorf("an answer came before the origin's: %s, %v", resp.Status, resp.Body.Close())
			}
		})
		eventually(o, "the fetch has begun", func() bool { return len(o.asked(http.MethodGet, "a")) > 0 })
		leave()
		first.Wait()
		eventually(o, "the node has seen it leave", func() bool { return n.stats().Errors["unavailable"] > 0 })
		for way := range 4 * o.ways() {
			rest.Go(func() { o.gives(way, "a", data, way*100*kib, 100) })
		}
		close(gate)
		rest.Wait()
		o.fetched(len(data), 0)
	})
}

func TestOriginConcurrencyIsCapped(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Pools[0].OriginConcurrency = 2 }, func(o *originRig) {
		var running, most atomic.Int32
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if now := running.Add(1); now > most.Load() {
				most.Store(now)
			}
			time.Sleep(5 * time.Millisecond) // the origin's latency
			running.Add(-1)
			serve(w, r)
		})
		var readers sync.WaitGroup
		for i := range 24 {
			data := o.publish(strconv.Itoa(i), 100*kib)
			readers.Go(func() { o.gives(i, strconv.Itoa(i), data, 0, -1) })
		}
		readers.Wait()
		if int(most.Load()) > 2*len(o.nodes) {
			o.Errorf("%d requests at once", most.Load())
		}
	})
}

func TestOriginReadsNeverMiss(t *testing.T) {
	originEach(t, func(cfg *Config) { originNoDisk(cfg); cfg.Memory.Size = 16 * mib }, func(o *originRig) {
		data := o.publish("a", 50*mib)
		if raceEnabled() {
			data = o.publish("a", 18*mib)
		}
		r, err := o.client.Open(testContext(o), "o/a")
		if err != nil {
			o.Fatal(err)
		}
		o.gives(0, "a", data, 0, -1)
		got := make([]byte, len(data))
		for part := range slices.Chunk(got, len(got)/3) {
			o.forget("a")
			if _, err := io.ReadFull(r, part); err != nil {
				o.Fatalf("a read after the descriptor was lost: %v", err)
			}
		}
		if !bytes.Equal(got, data) {
			o.Error("other bytes")
		}
		o.Logf("two reads fetched %.2f times the size", float64(o.sent.Load())/float64(len(data)))
	})
}

func TestOriginServesACrowdWithoutDisk(t *testing.T) {
	originEach(t, originNoDisk, func(o *originRig) {
		const size = 5 * mib
		objects := 32
		if raceEnabled() {
			objects = 6
		}
		var readers sync.WaitGroup
		for i := range objects {
			data := o.publish(strconv.Itoa(i), size)
			readers.Go(func() { o.gives(i, strconv.Itoa(i), data, 0, -1) })
		}
		readers.Wait()
		o.Logf("fetched %.2f times the size", float64(o.sent.Load())/float64(objects*size))
	})
}

const originTTL = 200 * time.Millisecond

func originWithTTL(cfg *Config) { cfg.Pools[0].TTL = originTTL }

func TestOriginRevalidates(t *testing.T) {
	originEach(t, originWithTTL, func(o *originRig) {
		data, small := o.publish("a", mib), o.publish("small", 100)
		o.givesEverywhere("a", data)
		o.givesEverywhere("small", small)
		for name, want := range map[string][]byte{"a": data, "small": small} {
			etag, heads, sent := o.etag(0, name), len(o.asked(http.MethodHead, name)), o.sent.Load()
			eventually(o, "the origin is asked again", func() bool {
				o.gives(len(o.nodes), name, want, 0, 10)
				return len(o.asked(http.MethodHead, name)) > heads
			})
			o.givesEverywhere(name, want)
			for i := range o.nodes {
				if got := o.etag(i, name); got != etag || o.sent.Load() != sent {
					o.Errorf("%s: the ETag went from %s to %s, and %d bytes were fetched", name, etag, got, o.sent.Load()-sent)
				}
			}
			want = o.publish(name, len(want))
			eventually(o, "the change is seen", func() bool { return o.etag(1, name) != etag })
			o.givesEverywhere(name, want)
		}
		o.withdraw("a")
		eventually(o, "the removal is seen", func() bool {
			_, err := o.client.Stat(testContext(o), "o/a")
			return errors.Is(err, client.ErrNotFound)
		})
	})
}

// Each chunk that arrives changes the descriptor, which must not void the answer
// to a revalidation that is under way.
func TestOriginRevalidatesDuringADownload(t *testing.T) {
	originEach(t, originWithTTL, func(o *originRig) {
		data, heads, gets := o.publish("a", 5*mib), make(chan struct{}), make(chan struct{})
		o.etag(0, "a")
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			gate := gets
			if r.Method == http.MethodHead {
				gate = heads
			}
			if len(o.asked(http.MethodGet, "a")) > 0 {
				select {
				case <-gate:
				case <-r.Context().Done():
				}
			}
			serve(w, r)
		})
		var reader, prober sync.WaitGroup
		reader.Go(func() { o.gives(0, "a", data, 0, 10) })
		eventually(o, "the fetch has begun", func() bool { return len(o.asked(http.MethodGet, "a")) > 0 })
		before := len(o.asked(http.MethodHead, "a"))
		revalidating := func() bool { return len(o.asked(http.MethodHead, "a")) > before }
		prober.Go(func() {
			for ; !revalidating(); time.Sleep(5 * time.Millisecond) {
				if _, err := o.client.Stat(testContext(o), "o/a"); err != nil {
					o.Error(err)
					return
				}
			}
		})
		eventually(o, "the revalidation has begun", revalidating)
		close(gets)
		reader.Wait()
		// The reader has had its ten bytes before the rest of the chunk came.
		eventually(o, "the chunk's ID is in the descriptor", func() bool {
			return !slices.ContainsFunc(o.nodes, func(n *testNode) bool {
				e, err := n.store.Lookup(testContext(o), n.store.Key([]byte("o/a")), store.LookupOptions{Whole: true})
				return err == nil && e.IDs.At(0) == wire.ChunkID{}
			})
		})
		close(heads)
		prober.Wait()
		if len(o.asked(http.MethodHead, "a")) != before+1 {
			o.Errorf("%d HEADs for one revalidation", len(o.asked(http.MethodHead, "a"))-before)
		}
		o.gives(1, "a", data, 0, 10)
		o.fetched(len(data), 0)
	})
}

func TestOriginObjectChanges(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		for way := range o.ways() {
			name := strconv.Itoa(way)
			old := o.publish(name, 4*mib+10)
			r, err := o.client.Open(testContext(o), "o/"+name)
			if err != nil {
				o.Fatal(err)
			}
			o.gives(way, name, old, 0, 10)
			o.awaitCached(name, 0)
			data := o.publish(name, len(old))
			o.gives(way, name, old, 10, 10) // this needs no origin
			if way%2 == 0 {
				o.gives(way, name, data, 0, -1) // though it starts with bytes that are cached
			}
			if _, err := r.ReadAt(make([]byte, 10), 4*mib); !errors.Is(err, client.ErrConflict) {
				o.Errorf("a reader of the old version: %v", err)
			}
			o.gives(way+1, name, data, 0, 10)
		}
	})
}

func TestOriginDeletePurgesAndWritesAreRefused(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		ctx, data := testContext(o), o.publish("a", mib)
		o.givesEverywhere("a", data)
		for i, n := range o.nodes {
			data = o.publish("a", mib)
			n.expect(http.StatusPreconditionFailed, http.MethodDelete, "/cache/o/a", nil, "If-Match", `"7"`)
			n.expect(http.StatusNoContent, http.MethodDelete, "/cache/o/a", nil, "If-Match", o.etag(i+1, "a"))
			o.givesEverywhere("a", data)
			for method, path := range map[string]string{http.MethodPut: "/cache/o/a", http.MethodPost: "/cache/o/a?append"} {
				if r := n.expect(http.StatusMethodNotAllowed, method, path, []byte("x")); !strings.Contains(string(r.body), o.url) {
					o.Errorf("%s: %s", method, r.body)
				}
			}
		}
		for _, size := range []int{1, mib, wire.ChunkSize + 1} {
			_, putErr := o.client.Put(ctx, "o/a", make([]byte, size))
			_, appendErr := o.client.Append(ctx, "o/a", make([]byte, size))
			if !errors.Is(putErr, client.ErrUnsupported) || !errors.Is(appendErr, client.ErrUnsupported) {
				o.Errorf("writes of %d bytes: %v; %v", size, putErr, appendErr)
			}
		}
		o.givesEverywhere("a", data)
		data = o.publish("a", 10)
		if existed, err := o.client.Delete(ctx, "o/a"); !existed || err != nil {
			o.Errorf("Delete: %v, %v", existed, err)
		}
		o.givesEverywhere("a", data)
	})
}

func TestOriginRestartKeepsWhatWasFetched(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		data := o.publish("a", 9*mib)
		o.gives(0, "a", data, 3*mib, 2*mib)
		o.fetched(len(data), 0, 1)
		etag := o.etag(0, "a")
		for _, n := range o.nodes {
			n.shut()
		}
		for i, n := range o.nodes {
			cfg := n.cfg
			if i > 0 {
				cfg.Cluster.Seeds = []string{o.nodes[0].Addr()}
			}
			o.nodes[i] = startNode(o, cfg)
		}
		for _, n := range o.nodes {
			eventually(o, "the cluster forms again", func() bool { return n.Ready() && n.stats().Cluster.Active == len(o.nodes) })
		}
		o.client = o.nodes[0].client()
		o.givesEverywhere("a", data)
		o.fetched(len(data), 0, 1, 2)
		if got := o.etag(1, "a"); got != etag {
			o.Errorf("the ETag went from %s to %s", etag, got)
		}
	})
}
