package node

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

func TestOriginSmallObjectPassesABurstOfFirstGets(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Pools[0].OriginConcurrency = 2 }, func(o *originRig) {
		const burst = 300
		var firstGets atomic.Int32
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if strings.Contains(r.URL.Path, "large") {
				firstGets.Add(1)
				time.Sleep(50 * time.Millisecond) // the origin's latency
				w = &originPauser{w, wire.BlockSize, func() { <-r.Context().Done() }}
			}
			serve(w, r)
		})
		for i := range burst {
			o.publish(fmt.Sprint("large", i), 2*mib)
			dialRaw(o, "tcp", o.nodes[0].HTTPAddr()).send(fmt.Appendf(nil, "GET /cache/o/large%d HTTP/1.1\r\nHost: localhost\r\n\r\n", i))
		}
		eventually(o, "the burst is under way", func() bool { return int(firstGets.Load()) > 4*len(o.nodes) })
		before := firstGets.Load()
		o.gives(0, "small", o.publish("small", 10), 0, -1)
		if passed := firstGets.Load() - before; passed > burst/2 {
			o.Errorf("it waited for %d of %d large objects", passed, burst)
		}
	})
}

// replaceUnseen gives an object other bytes under the same ETag, which only a delete can show.
func (o *originRig) replaceUnseen() []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.edition++
	object := o.objects["/bucket/a"]
	object.data = sharedRandomBytes()[o.edition:][:len(object.data)]
	o.objects["/bucket/a"] = object
	return object.data
}

func TestOriginRangeFromBeforeADeleteIsNotServedAfterIt(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		old, gate := o.publish("a", mib), make(chan struct{})
		o.behave(originPausing(func(r *http.Request) { originAwait(gate, r) }))
		begun := o.begin(0, "a", old[:originStart]) //nolint:bodyclose // begin does
		data := o.replaceUnseen()
		o.behave(nil)
		o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/a", nil)
		o.etag(0, "a") // the new descriptor is there when the old download ends
		o.gives(1, "a", data, 0, 10)
		close(gate)
		if rest, err := io.ReadAll(begun.Body); err != nil || !bytes.Equal(rest, old[originStart:]) {
			o.Errorf("the read from before the delete: %d more bytes, %v", len(rest), err)
		}
		o.givesEverywhere("a", data)
	})
}

// shortRequestTimeout makes a write that has to wait for its key fail before the test does.
func shortRequestTimeout(cfg *Config) {
	originNoDisk(cfg)
	cfg.Memory.Size, cfg.Limits.RequestTimeout, cfg.Pools[0].OriginTimeout = 24*mib, 20*time.Second, time.Hour
}

func TestOriginDeletePassesARefillThatWaitsForADownload(t *testing.T) {
	originEach(t, shortRequestTimeout, func(o *originRig) {
		data, gate := o.publish("a", 4*mib+200*kib), make(chan struct{})
		defer close(gate)
		o.behave(originStallsOnce(func(r *http.Request) { originAwait(gate, r) }))
		o.gives(0, "a", data, 0, 10)
		o.loseHeldChunks("a")
		var reader sync.WaitGroup
		reader.Go(func() { o.gives(0, "a", data, 0, 10) })
		time.Sleep(100 * time.Millisecond) // a delete that comes first has nothing to pass
		o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/a", nil)
		reader.Wait()
	})
}

func TestOriginDeleteEndsADownloadThatIsNotServedYet(t *testing.T) {
	originEach(t, shortRequestTimeout, func(o *originRig) {
		o.publish("a", mib)
		gate := make(chan struct{})
		o.behave(originWithoutLength(func(r *http.Request) { originAwait(gate, r) }))
		var got []byte
		var err error
		var reader sync.WaitGroup
		reader.Go(func() { got, err = o.read(len(o.nodes), "a", 0, -1) })
		eventually(o, "the download has begun", func() bool { return o.sent.Load() >= originStart })
		data := o.replaceUnseen()
		o.behave(originWithoutLength(func(*http.Request) {}))
		o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/a", nil)
		close(gate)
		o.givesEverywhere("a", data)
		reader.Wait()
		if err != nil || !bytes.Equal(got, data) {
			o.Errorf("the reader that waited got %d bytes, %v", len(got), err)
		}
	})
}

// originWithoutLength returns a quirk that ignores Range, gives no length, and calls pause in each long reply.
func originWithoutLength(pause func(*http.Request)) originQuirk {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		w = &originPauser{w, originStart, func() { pause(r) }}
		originIgnoresRange(originReheader{w, func(h http.Header) { h.Del("Content-Length") }}, r, serve)
	}
}

func TestOriginObjectWithoutALengthIsServedAsItArrives(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		for i, size := range []int{originStart + 1, 4 * mib, 8*mib + 100*kib} {
			name := []string{"bare", "a", "b"}[i]
			data, gate := o.publish(name, size), make(chan struct{})
			o.behave(originWithoutLength(func(r *http.Request) { originAwait(gate, r) }))
			var replies []*http.Response
			for node := range o.nodes {
				replies = append(replies, o.begin(node, name, data[:originStart])) //nolint:bodyclose // begin does
			}
			close(gate)
			for _, resp := range replies {
				rest, err := io.ReadAll(resp.Body)
				if h := resp.Header; err != nil || !bytes.Equal(rest, data[originStart:]) || h.Get("X-ElCache-Tier") != "origin" || h.Get("Content-Type") != "application/x-blob" {
					o.Errorf("%s: %d more bytes, %v, with %v", name, len(rest), err, h)
				}
			}
			o.givesEverywhere(name, data)
			cached := o.nodes[0].expect(http.StatusOK, http.MethodHead, "/cache/o/"+name, nil).header
			if gets := o.asked(http.MethodGet, name); len(gets) != 1 || cached.Get("Content-Length") != strconv.Itoa(size) {
				o.Errorf("%s: the GETs were %q, and it is cached as %v", name, gets, cached)
			}
		}
	})
}

func TestOriginObjectWithoutALengthIsNeverJoinedFromTwoReplies(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		old, gate := o.publish("bare", mib), make(chan struct{})
		o.behave(originWithoutLength(func(r *http.Request) {
			originAwait(gate, r)
			panic(http.ErrAbortHandler)
		}))
		var replies []*http.Response
		for node := range o.nodes {
			replies = append(replies, o.begin(node, "bare", old[:originStart])) //nolint:bodyclose // begin does
		}
		data := o.publish("bare", mib)
		o.behave(originWithoutLength(func(*http.Request) {}))
		close(gate)
		o.givesEverywhere("bare", data)
		for _, resp := range replies {
			if rest, err := io.ReadAll(resp.Body); err == nil || len(rest) > 0 {
				o.Errorf("%d more bytes, and the error %v", len(rest), err)
			}
		}
	})
}

func TestOriginObjectWithoutALengthIsReadWhileItsChunksAreStored(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		const arrived = 8*mib + wire.BlockSize
		data, gate := o.publish("a", 9*mib), make(chan struct{})
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			originWithoutLength(func(*http.Request) {})(&originPauser{w, arrived, func() { originAwait(gate, r) }}, r, serve)
		})
		// The first reader leaves, and the others begin when two chunks have passed.
		_ = o.begin(0, "a", data[:arrived]).Body.Close() // it has been read as far as it matters
		var replies []*http.Response
		for node := range o.nodes {
			replies = append(replies, o.begin(node, "a", data[:arrived])) //nolint:bodyclose // begin does
		}
		close(gate)
		for _, resp := range replies {
			if rest, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(rest, data[arrived:]) {
				o.Errorf("%d more bytes, %v", len(rest), err)
			}
		}
	})
}

func TestOriginObjectWithoutALengthNeedsOnlyItsLeader(t *testing.T) {
	t.Parallel()
	for _, leaderStops := range []bool{false, true} {
		t.Run(fmt.Sprint("leader=", leaderStops), func(t *testing.T) {
			originEach(t, nil, func(o *originRig) {
				if len(o.nodes) == 1 {
					o.Skip("it takes other nodes")
				}
				data, gate := o.publish("a", mib), make(chan struct{})
				o.behave(originWithoutLength(func(r *http.Request) { originAwait(gate, r) }))
				_ = o.begin(0, "a", data[:originStart]).Body.Close() // it has been read as far as it matters
				leader := slices.IndexFunc(o.nodes, func(n *testNode) bool { return n.stats().Pools[1].Origin.Requests > 0 })
				reader, stops := (leader+1)%3, (leader+2)%3
				if leaderStops {
					stops = leader
				}
				resp := o.begin(reader, "a", data[:originStart]) //nolint:bodyclose // begin does
				o.nodes[stops].shut()
				close(gate)
				if rest, err := io.ReadAll(resp.Body); (err != nil) != leaderStops || (err == nil && !bytes.Equal(rest, data[originStart:])) {
					o.Errorf("%d more bytes, %v", len(rest), err)
				}
				o.gives(reader, "a", data, 0, -1)
			})
		})
	}
}

func TestOriginReaderOfAnObjectWithoutALengthCanLeave(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Pools[0].OriginTimeout = time.Hour }, func(o *originRig) {
		o.publish("a", mib)
		o.behave(originWithoutLength(func(r *http.Request) { <-r.Context().Done() }))
		for _, n := range o.nodes {
			c := dialRaw(o, "tcp", n.HTTPAddr())
			c.send([]byte("GET /cache/o/a HTTP/1.1\r\nHost: localhost\r\n\r\n"))
			_, err := io.CopyN(io.Discard, c, originStart)
			// It leaves with a reset, since a plain close looks like a half-close.
			if err := errors.Join(err, c.Conn.(*net.TCPConn).SetLinger(0), c.Close()); err != nil {
				o.Fatal(err)
			}
			eventually(o, "its request has ended", func() bool { return n.store.Budget().Requests.Used() < wire.BlockSize })
		}
	})
}
