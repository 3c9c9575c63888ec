package node

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/wire"
)

// originStallsOnce returns a quirk that ignores Range, and calls pause a block into the second
// chunk of its first GET.
func originStallsOnce(pause func(*http.Request)) originQuirk {
	var stalled atomic.Bool
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Method == http.MethodGet && !stalled.Swap(true) {
			w = &originPauser{w, wire.ChunkSize + wire.BlockSize, func() { pause(r) }}
		}
		originIgnoresRange(w, r, serve)
	}
}

func TestOriginReadAfterADeleteHasItsOwnDownload(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Pools[0].OriginTimeout = time.Hour }, func(o *originRig) {
		old, gate := o.publish("a", 4*mib+200*kib), make(chan struct{})
		o.behave(originStallsOnce(func(r *http.Request) { originAwait(gate, r) }))
		begun := o.begin(0, "a", old[:4*mib+wire.BlockSize]) //nolint:bodyclose // begin does
		data := o.replaceUnseen()
		o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/a", nil)
		o.givesEverywhere("a", data)
		close(gate)
		if _, err := io.Copy(io.Discard, begun.Body); err != nil {
			o.Errorf("the read from before the delete: %v", err)
		}
		o.givesEverywhere("a", data)
	})
}

// loseHeldChunks has all that has been stored of a download evicted.
func (o *originRig) loseHeldChunks(name string) {
	o.awaitCached(name, 0)
	for _, n := range o.nodes {
		if err := n.cluster.AwaitPushes(testContext(o)); err != nil {
			o.Fatal(err)
		}
	}
	for _, n := range o.nodes {
		n.store.Key([]byte("o/" + name)).Pool().Release(chunkIDsOf(o, o.nodes, "o/"+name))
	}
	evictChunks(o, o.nodes, "o/"+name)
}

func TestOriginChangeEndsTheWaitForADownload(t *testing.T) {
	originEach(t, func(cfg *Config) { originNoDisk(cfg); cfg.Memory.Size = 24 * mib }, func(o *originRig) {
		old, gate := o.publish("a", 4*mib+200*kib), make(chan struct{})
		o.behave(originStallsOnce(func(r *http.Request) {
			originAwait(gate, r)
			panic(http.ErrAbortHandler)
		}))
		o.gives(0, "a", old, 0, 10)
		o.loseHeldChunks("a")
		data := o.publish("a", len(old))
		var reader sync.WaitGroup
		reader.Go(func() { o.gives(0, "a", data, 0, 10) })
		time.Sleep(100 * time.Millisecond) // a reader that comes later has nothing to wait for
		close(gate)
		reader.Wait()
	})
}

func TestOriginThatRefusesRanges(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		statuses := map[string]int{"400": http.StatusBadRequest, "501": http.StatusNotImplemented}
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if r.Header.Get("Range") != "" {
				w.WriteHeader(statuses[r.URL.Path[len(r.URL.Path)-3:]])
				return
			}
			serve(originReheader{w, func(h http.Header) { h.Del("Accept-Ranges") }}, r)
		})
		for _, name := range []string{"cold-400", "known-501"} {
			data := o.publish(name, 4*mib+200*kib)
			if strings.HasPrefix(name, "known") {
				o.etag(0, name)
			}
			o.gives(0, name, data, 0, -1)
			if sent := o.sent.Swap(0); sent != int64(len(data)) {
				o.Errorf("%s: the origin sent %d bytes of %d", name, sent, len(data))
			}
		}
	})
}
