package node

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// originPauser sends the start of a body, and calls pause before the rest.
type originPauser struct {
	http.ResponseWriter
	left  int
	pause func()
}

func (w *originPauser) Write(p []byte) (int, error) {
	if w.left == 0 {
		_ = http.NewResponseController(w.ResponseWriter).Flush() // the write reports a failure
		w.pause()
	}
	w.left -= len(p)
	return w.ResponseWriter.Write(p)
}

func originAwait(gate <-chan struct{}, r *http.Request) {
	select {
	case <-gate:
	case <-r.Context().Done():
	}
}

// originStart is how much of a reply comes before an originPauser's pause.
const originStart = 2 * wire.BlockSize

// originPausing returns a quirk that calls pause in each long reply. Objects whose names have
// "whole" in them ignore Range.
func originPausing(pause func(*http.Request)) originQuirk {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if strings.Contains(r.URL.Path, "whole") {
			r.Header.Del("Range")
		}
		serve(&originPauser{w, originStart, func() { pause(r) }}, r)
	}
}

// begin starts a GET of all of an object, and checks that its first bytes come.
func (o *originRig) begin(node int, name string, first []byte) *http.Response {
	o.Helper()
	n := o.nodes[node%len(o.nodes)]
	req, _ := http.NewRequestWithContext(testContext(o), http.MethodGet, "http://"+n.HTTPAddr()+"/cache/o/"+name, nil) // the URL is valid
	resp, err := n.web.Do(req)
	if err != nil {
		o.Fatal(err)
	}
	o.Cleanup(func() { _ = resp.Body.Close() }) // reading reports what matters
	got := make([]byte, len(first))
	if _, err := io.ReadFull(resp.Body, got); err != nil || !bytes.Equal(got, first) {
		o.Fatalf("%s through node %d: %s, and its first bytes are not the origin's: %v", name, node, resp.Status, err)
	}
	return resp
}

func TestOriginBytesAreServedAsTheyArrive(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		for _, name := range []string{"ranged", "whole", "bare-whole"} {
			data, gate, sent := o.publish(name, 4*mib+100*kib), make(chan struct{}), o.sent.Load()
			o.behave(originPausing(func(r *http.Request) { originAwait(gate, r) }))
			var replies []*http.Response
			for node := range o.nodes {
				replies = append(replies, o.begin(node, name, data[:originStart])) //nolint:bodyclose // begin does
			}
			o.gives(len(o.nodes), name, data, 100*kib, 10)
			close(gate)
			for _, resp := range replies {
				rest, err := io.ReadAll(resp.Body)
				if tier := resp.Header.Get("X-ElCache-Tier"); err != nil || !bytes.Equal(rest, data[originStart:]) || tier != "origin" {
					o.Errorf("%s: %d more bytes from %q, %v", name, len(rest), tier, err)
				}
			}
			o.givesEverywhere(name, data)
			gets, heads := len(o.asked(http.MethodGet, name)), len(o.asked(http.MethodHead, name))
			sent = o.sent.Load() - sent
			if sent != int64(len(data)) || heads > 0 || (gets > 1 && name != "ranged") {
				o.Errorf("%s: %d HEADs, and %d GETs of %d bytes", name, heads, gets, sent)
			}
		}
	})
}

func TestOriginChangeUnderADownloadBreaksItsReplies(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		for _, name := range []string{"ranged", "whole", "bare-whole"} {
			old, gate := o.publish(name, mib), make(chan struct{})
			o.behave(originPausing(func(r *http.Request) {
				originAwait(gate, r)
				panic(http.ErrAbortHandler)
			}))
			var replies []*http.Response
			for node := range o.nodes {
				replies = append(replies, o.begin(node, name, old[:originStart])) //nolint:bodyclose // begin does
			}
			data := o.publish(name, len(old))
			o.behave(originPausing(func(*http.Request) {}))
			close(gate)
			for _, resp := range replies {
				if rest, err := io.ReadAll(resp.Body); err == nil || len(rest) > 0 {
					o.Errorf("%s: %d more bytes, and the error %v", name, len(rest), err)
				}
			}
			eventually(o, "the failure is forgotten", func() bool {
				_, err := o.read(0, name, 0, 1)
				return err == nil
			})
			o.givesEverywhere(name, data)
			if etag := o.etag(0, name); etag == replies[0].Header.Get("ETag") {
				o.Errorf("%s: two versions have the ETag %s", name, etag)
			}
		}
	})
}

func TestOriginBrokenDownloadIsResumedUnseen(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		for _, name := range []string{"ranged", "whole"} {
			var broken atomic.Bool
			o.behave(originPausing(func(*http.Request) {
				if !broken.Swap(true) {
					panic(http.ErrAbortHandler)
				}
			}))
			o.givesEverywhere(name, o.publish(name, mib))
			if gets := o.asked(http.MethodGet, name); len(gets) != 2 {
				o.Errorf("%s: the GETs were %q", name, gets)
			}
		}
	})
}

func TestOriginReplyOutlivesTheNodeThatDownloads(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"ranged", "whole"} {
		t.Run(name, func(t *testing.T) {
			originEach(t, nil, func(o *originRig) {
				if len(o.nodes) == 1 {
					o.Skip("it takes another node")
				}
				data := o.publish(name, mib)
				o.behave(originPausing(func(r *http.Request) { <-r.Context().Done() }))
				o.gives(0, name, data, 0, 10)
				downloader := slices.IndexFunc(o.nodes, func(n *testNode) bool { return n.stats().Pools[1].Origin.Requests > 0 })
				resp := o.begin(downloader+1, name, data[:originStart]) //nolint:bodyclose // begin does
				o.behave(originPausing(func(*http.Request) {}))
				o.nodes[downloader].shut()
				if rest, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(rest, data[originStart:]) {
					o.Errorf("%d more bytes, %v", len(rest), err)
				}
			})
		})
	}
}

func TestOriginSmallRangeGetsItsBlocksFirst(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		const size = 11 * mib
		data, gate := o.publish("a", size), make(chan struct{})
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			var from int
			if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &from); err == nil && from%wire.ChunkSize == 0 {
				originAwait(gate, r)
			}
			serve(w, r)
		})
		// The first read of the object, as of a Parquet file's footer, and two later ones.
		if r := o.nodes[0].expect(http.StatusPartialContent, http.MethodGet, "/cache/o/a", nil, "Range", "bytes=-8"); !bytes.Equal(r.body, data[size-8:]) {
			o.Errorf("the last bytes are %x", r.body)
		}
		for way := range o.ways() {
			o.gives(way, "a", data, 3*mib+5, 4*kib)
			o.gives(way, "a", data, 6*mib-5, 100*kib)
		}
		close(gate)
		o.givesEverywhere("a", data)
		if sent, heads := o.sent.Load(), o.asked(http.MethodHead, "a"); sent > size+wire.BlockSize || len(heads) > 0 {
			o.Errorf("%d HEADs, and %d bytes for an object of %d", len(heads), sent, size)
		}
	})
}

func TestOriginReadAheadUsesTheConcurrency(t *testing.T) {
	const connections = 6
	originEach(t, func(cfg *Config) {
		originNoDisk(cfg)
		cfg.Memory.Size, cfg.Pools[0].OriginConcurrency = 128*mib, connections+1
	}, func(o *originRig) {
		data, gate := o.publish("a", 4*mib*(connections+2)), make(chan struct{})
		// The first chunk comes in steps, each when the reader has had the last.
		var waiting atomic.Int32
		steps := make(chan struct{})
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if !strings.HasPrefix(r.Header.Get("Range"), "bytes=0-") {
				waiting.Add(1)
				serve(&originPauser{w, 0, func() { originAwait(gate, r) }}, r)
				return
			}
			paced := &originPauser{ResponseWriter: w, left: wire.BlockSize}
			paced.pause = func() {
				originAwait(steps, r)
				paced.left = wire.BlockSize
			}
			serve(paced, r)
		})
		const paced = 2 * mib
		resp := o.begin(0, "a", data[:wire.BlockSize]) //nolint:bodyclose // begin does
		if asked := waiting.Load(); asked > 0 {
			o.Errorf("%d more requests for a reader of one block", asked)
		}
		for range paced/wire.BlockSize - 1 {
			steps <- struct{}{}
			if _, err := io.CopyN(io.Discard, resp.Body, wire.BlockSize); err != nil {
				o.Fatal(err)
			}
		}
		eventually(o, "all connections are in use", func() bool { return waiting.Load() >= connections-1 })
		close(steps)
		close(gate)
		if rest, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(rest, data[paced:]) || o.sent.Load() != int64(len(data)) {
			o.Errorf("%d more bytes, %v; the origin sent %d", len(rest), err, o.sent.Load())
		}
	})
}

func TestOriginSmallObjectsPassLargeOnes(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Pools[0].OriginConcurrency = 2 }, func(o *originRig) {
		gate := make(chan struct{})
		o.behave(originPausing(func(r *http.Request) {
			if strings.Contains(r.URL.Path, "large") {
				originAwait(gate, r)
			}
		}))
		var readers sync.WaitGroup
		for i := range 2*len(o.nodes) + 2 {
			name := fmt.Sprint([]string{"large", "large-whole"}[i%2], i)
			data := o.publish(name, mib+kib)
			readers.Go(func() { o.gives(i, name, data, 0, -1) })
			eventually(o, "its first GET is made", func() bool { return len(o.asked(http.MethodGet, name)) > 0 })
		}
		for i, size := range []int{0, 10, 20 * kib, 200 * kib, mib} {
			name := strconv.Itoa(size)
			o.gives(i, name, o.publish(name, size), 0, -1)
			if gets, heads := o.asked(http.MethodGet, name), o.asked(http.MethodHead, name); len(gets) != 1 || len(heads) > 0 {
				o.Errorf("%d bytes took %d HEADs and the GETs %q", size, len(heads), gets)
			}
		}
		close(gate)
		readers.Wait()
	})
}

func TestOriginWarmingReadWaitsForItsChunk(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		ctx, data := testContext(o), o.publish("a", mib)
		info, err := o.client.Stat(ctx, "o/a")
		if err == nil {
			_, err = o.client.Get(ctx, "o/a", client.Range(0, 1), client.AtVersion(info.Version))
		}
		_, spans, checkErr := o.client.Check(ctx, "o/a")
		if err != nil || checkErr != nil || len(spans) == 0 || o.sent.Load() != int64(len(data)) {
			o.Errorf("%v are cached; %v, %v", spans, err, checkErr)
		}
	})
}

func TestOriginTierIsOriginWhateverTheSize(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		var cold uint64
		for i, size := range []int{1, 20 * kib, wire.BlockSize + 1, mib} {
			for _, kind := range []string{"cold", "known", "bare-cold", "bare-known"} {
				for _, way := range []int{i % len(o.nodes), len(o.nodes)} {
					name := fmt.Sprint(kind, size, "-", way)
					data := o.publish(name, size)
					if strings.HasSuffix(kind, "known") {
						if _, err := o.client.Stat(testContext(o), "o/"+name); err != nil {
							o.Fatal(err)
						}
					}
					o.gives(way, name, data, 0, -1)
					o.gives(way, name, data, 0, -1)
					cold++
				}
			}
		}
		var hits, fromOrigin uint64
		eventually(o, "all reads are counted", func() bool {
			hits, fromOrigin = 0, 0
			for _, n := range o.nodes {
				s := n.stats()
				hits, fromOrigin = hits+s.Hits, fromOrigin+s.HitsByTier["origin"]
			}
			return hits >= 2*cold
		})
		if fromOrigin != cold {
			o.Errorf("%d of %d hits are the origin's, want %d", fromOrigin, hits, cold)
		}
	})
}

func TestOriginWeakTagAloneRevalidates(t *testing.T) {
	originEach(t, originWithTTL, func(o *originRig) {
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(originReheader{w, func(h http.Header) { h.Set("ETag", "W/"+h.Get("ETag")) }}, r)
		})
		for _, size := range []int{100, 200 * kib} {
			name := strconv.Itoa(size)
			data := o.publish(name, size)
			o.gives(0, name, data, 0, -1)
			etag, heads := o.etag(0, name), len(o.asked(http.MethodHead, name))
			eventually(o, "the origin is asked again", func() bool {
				o.givesEverywhere(name, data)
				return len(o.asked(http.MethodHead, name)) > heads
			})
			if gets := o.asked(http.MethodGet, name); len(gets) != 1 || o.etag(1, name) != etag {
				o.Errorf("%d bytes: the GETs were %q, and the ETag went from %s to %s", size, gets, etag, o.etag(1, name))
			}
			data = o.publish(name, size)
			eventually(o, "the change is seen", func() bool { return o.etag(0, name) != etag })
			o.givesEverywhere(name, data)
		}
	})
}

func TestOriginMetadataIsPassedOn(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		fields := [][3]string{ // at the origin, from the cache, value
			{"Last-Modified", "Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"},
			{"ETag", "X-ElCache-Origin-ETag", `"tag"`},
			{"Content-Encoding", "Content-Encoding", "br"},
			{"Content-Disposition", "Content-Disposition", `attachment; filename="a"`},
			{"Cache-Control", "Cache-Control", "max-age=60"},
			{"X-Amz-Meta-Owner", "X-ElCache-Meta-Owner", "lab"},
		}
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(originReheader{w, func(h http.Header) {
				for _, f := range fields {
					h.Set(f[0], f[2])
				}
			}}, r)
		})
		methods := []string{http.MethodGet, http.MethodHead}
		for i, size := range []int{10, 10, 100 * kib, 100 * kib} {
			name := strconv.Itoa(i)
			o.publish(name, size)
			slices.Reverse(methods)
			for j, method := range methods {
				h := o.nodes[j%len(o.nodes)].expect(http.StatusOK, method, "/cache/o/"+name, nil).header
				for _, f := range fields {
					if h.Get(f[1]) != f[2] {
						o.Errorf("%s of %d bytes: %s is %q, want %q", method, size, f[1], h.Get(f[1]), f[2])
					}
				}
			}
		}
	})
}
