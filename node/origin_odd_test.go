package node

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// originReheader changes a reply's headers as they go out.
type originReheader struct {
	http.ResponseWriter
	change func(http.Header)
}

func (w originReheader) WriteHeader(status int) {
	w.change(w.Header())
	w.ResponseWriter.WriteHeader(status)
}

func originIgnoresRange(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	r.Header.Del("Range")
	serve(w, r)
}

func TestOriginOddServers(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		large := 4*mib + 100*kib
		if raceEnabled() {
			large = 100 * kib
		}
		for _, c := range []struct {
			name  string
			whole int // plain GETs of an object of several chunks
			quirk originQuirk
		}{
			{"plain", 0, nil},
			{"bare", 1, nil},
			{"ignores-range", 1, originIgnoresRange},
			{"refuses-head", 0, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
				switch {
				case r.Method == http.MethodHead:
					w.WriteHeader(http.StatusMethodNotAllowed)
				case strings.HasSuffix(r.URL.Path, "/0") && r.Header.Get("Range") != "":
					w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
				default:
					serve(w, r)
				}
			}},
			{"unknown-length", 1, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
				originIgnoresRange(originReheader{w, func(h http.Header) { h.Del("Content-Length") }}, r, serve)
			}},
		} {
			o.behave(c.quirk)
			for _, size := range []int{0, 100, large} {
				name := fmt.Sprint(c.name, "/", size)
				data := o.publish(name, size)
				// The version that is given out before any byte must be the one that is read.
				r, err := o.client.Open(testContext(o), "o/"+name)
				if err != nil {
					o.Fatalf("%s: %v", name, err)
				}
				var readers sync.WaitGroup
				for way := range o.ways() {
					readers.Go(func() { o.gives(way, name, data, 0, -1) })
				}
				if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, data) {
					o.Errorf("%s: %d bytes, %v", name, len(got), err)
				}
				readers.Wait()
				if spans := o.asked(http.MethodGet, name); size > wire.ChunkSize {
					if whole := len(spans) - strings.Count(strings.Join(spans, ""), "="); whole != c.whole {
						o.Errorf("%s: the GETs were %q, want %d plain ones", name, spans, c.whole)
					}
				}
			}
		}
	})
}

func TestOriginWholeObjectsAreFetchedAgain(t *testing.T) {
	originEach(t, func(cfg *Config) { originNoDisk(cfg); cfg.Memory.Size = 12 * mib }, func(o *originRig) {
		data := o.publish("bare", mib)
		o.givesEverywhere("bare", data)
		etag := o.etag(0, "bare")
		lose := func() { evictChunks(o, o.nodes, "o/bare") }
		lose()
		if tier := o.nodes[0].expect(http.StatusOK, http.MethodHead, "/cache/o/bare", nil).header.Get("X-ElCache-Tier"); tier != "origin" {
			o.Errorf("the lost chunk is said to be in the tier %q", tier)
		}
		o.givesEverywhere("bare", data)
		if o.etag(0, "bare") != etag {
			o.Error("the same bytes have another ETag")
		}
		data = o.publish("bare", len(data))
		lose()
		o.givesEverywhere("bare", data)
		if o.etag(0, "bare") == etag {
			o.Error("other bytes have the same ETag")
		}
		o.publish("bare-huge", 13*mib*len(o.nodes))
		if _, err := o.read(len(o.nodes), "bare-huge", 0, 1); !errors.Is(err, client.ErrTooLarge) || !strings.Contains(err.Error(), o.url) {
			o.Errorf("an object that does not fit: %v", err)
		}
	})
}

func TestOriginMissIsRemembered(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		began := time.Now()
		for _, n := range o.nodes {
			n.expect(http.StatusNotFound, http.MethodGet, "/cache/o/a", nil)
			n.expect(http.StatusNotFound, http.MethodHead, "/cache/o/b", nil)
		}
		if _, err := o.read(len(o.nodes), "a", 0, -1); !errors.Is(err, client.ErrNotFound) {
			o.Errorf("by ELCA: %v", err)
		}
		if heads := len(o.asked(http.MethodHead, "a")); heads > 1+int(time.Since(began)/(3*time.Second)) {
			o.Errorf("%d HEADs in %v", heads, time.Since(began))
		}
		a, b := o.publish("a", 10), o.publish("b", 10)
		o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/b", nil)
		o.givesEverywhere("b", b)
		if len(o.nodes) == 1 { // the wait is the same on three
			eventually(o, "the miss is forgotten", func() bool {
				got, _ := o.read(0, "a", 0, -1) // a miss until then
				return bytes.Equal(got, a)
			})
		}
	})
}

// fails checks that a range fails through every node, by HTTP and by ELCA, with the
// origin's name. The client would spend seconds on trying each node in turn.
func (o *originRig) fails(status int, name string, offset int) {
	const length = 10
	var readers sync.WaitGroup
	for i, n := range o.nodes {
		readers.Go(func() {
			if _, err := o.read(i, name, offset, length); err == nil || !strings.HasPrefix(err.Error(), fmt.Sprint("status ", status, ": origin ", o.url)) {
				o.Errorf("%s through node %d: %v, want a %d that names the origin", name, i, err, status)
			}
		})
		readers.Go(func() {
			ctx, get := testContext(o), wire.Get{Key: []byte("o/" + name), Range: wire.Range{Offset: uint64(offset), Length: length}}
			conn, err := transport.Dial(ctx, n.Addr(), transport.Options{})
			if err == nil {
				_, err = conn.Call(ctx, wire.TypeGet, get.Append(nil))
				err = errors.Join(err, conn.Close())
			}
			if !errors.Is(err, wire.CodeUnavailable) || !strings.Contains(err.Error(), o.url) {
				o.Errorf("%s through node %d by ELCA: %v", name, i, err)
			}
		})
	}
	readers.Wait()
}

func TestOriginDownOrSilent(t *testing.T) {
	// The pool with the short timeout only ever meets silence, so load cannot fail the rest.
	originEach(t, func(cfg *Config) {
		originWithTTL(cfg)
		cfg.Pools = append(cfg.Pools, PoolConfig{Prefix: "o/silent/", Origin: cfg.Pools[0].Origin + "silent/", OriginTimeout: 100 * time.Millisecond})
	}, func(o *originRig) {
		data := o.publish("a", 5*mib)
		o.gives(0, "a", data, 0, 10)
		o.awaitCached("a", 0)
		heads := len(o.asked(http.MethodHead, "a"))
		o.behave(func(_ http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			if strings.Contains(r.URL.Path, "silent") {
				<-r.Context().Done()
			}
			panic(http.ErrAbortHandler)
		})
		var checks sync.WaitGroup
		checks.Go(func() { o.fails(http.StatusBadGateway, "b", 0) })
		checks.Go(func() { o.fails(http.StatusBadGateway, "a", 4*mib-5) })
		checks.Go(func() { o.fails(http.StatusGatewayTimeout, "silent/c", 0) })
		eventually(o, "the TTL is over", func() bool {
			o.gives(0, "a", data, 0, 10)
			return len(o.asked(http.MethodHead, "a")) > heads
		})
		for way := range o.ways() {
			o.gives(way, "a", data, mib, mib)
		}
		checks.Wait()
		o.behave(nil)
		o.givesEverywhere("a", data)
	})
}

func TestOriginSilentForAChunk(t *testing.T) {
	originEach(t, func(cfg *Config) { cfg.Pools[0].OriginTimeout = 200 * time.Millisecond }, func(o *originRig) {
		o.publish("a", mib)
		eventually(o, "the object is known", func() bool {
			_, err := o.client.Stat(testContext(o), "o/a")
			return err == nil
		})
		o.behave(func(_ http.ResponseWriter, r *http.Request, _ http.HandlerFunc) { <-r.Context().Done() })
		o.fails(http.StatusGatewayTimeout, "a", 0)
	})
}

// originCutter breaks a reply off after some bytes.
type originCutter struct{ http.ResponseWriter }

func (w originCutter) Write(p []byte) (int, error) {
	_, _ = w.ResponseWriter.Write(p[:len(p)/4]) // the reply fails either way
	_ = http.NewResponseController(w.ResponseWriter).Flush()
	panic(http.ErrAbortHandler)
}

func TestOriginBadRepliesAreNotKept(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		objects := map[string][]byte{}
		for name, size := range map[string]int{"short": mib, "short-small": 100, "bare-short": mib, "shifted": mib} {
			objects[name] = o.publish(name, size)
		}
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if strings.Contains(r.URL.Path, "short") {
				w = originCutter{w}
			} else if r.Method == http.MethodGet {
				r.Header.Set("Range", "bytes=1-")
			}
			serve(w, r)
		})
		var checks sync.WaitGroup
		for name := range objects {
			checks.Go(func() { o.fails(http.StatusBadGateway, name, 0) })
		}
		checks.Wait()
		o.behave(nil)
		for name, data := range objects {
			eventually(o, "the origin is asked again", func() bool {
				_, spans, err := o.client.Check(testContext(o), "o/"+name)
				if len(spans) > 0 {
					o.Errorf("%s: %v are cached", name, spans)
				}
				return err == nil
			})
			eventually(o, "the failure is forgotten", func() bool {
				_, err := o.read(0, name, 0, 1)
				return err == nil
			})
			o.givesEverywhere(name, data)
		}
	})
}

func TestOriginKeysStayInThePrefix(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		for _, name := range []string{"", "..", "../secret", "a/../../secret", "%2e%2e/secret", `..\secret`, "./../secret", "a/."} {
			if _, err := o.client.Get(testContext(o), "o/"+name); !errors.Is(err, client.ErrBadRequest) {
				o.Errorf("%q: %v", name, err)
			}
			for _, n := range o.nodes {
				n.expect(http.StatusBadRequest, http.MethodGet, "/cache/o/"+url.PathEscape(name), nil)
			}
		}
		o.mu.Lock()
		if len(o.requests) > 0 {
			o.Errorf("the origin was asked: %v", o.requests)
		}
		o.mu.Unlock()
		for _, name := range []string{"a?x=1", "a#b", "a b+c", "@host/a", "a//b", "100%", "a\r\nb", "\xff"} {
			data := o.publish(name, 10)
			o.gives(len(o.nodes), name, data, 0, -1)
			o.gives(0, url.PathEscape(name), data, 0, -1)
		}
	})
}

func TestOriginChecksOfAHugeObjectTakeTurns(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		const size, last = 300 << 30, 300<<30 - wire.ChunkSize
		o.behave(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			w.Header().Set("ETag", `"1"`)
			http.ServeContent(w, r, "a.txt", time.Time{}, io.NewSectionReader(originZeros{}, 0, size))
		})
		if _, err := o.read(0, "a", last, 1); err != nil {
			o.Fatal(err)
		}
		o.awaitCached("a", last)
		var askers sync.WaitGroup
		for range 3 {
			askers.Go(func() {
				if _, spans, err := o.client.Check(testContext(o), "o/a"); err != nil || len(spans) == 0 || spans[0].Offset != last {
					o.Errorf("the cached ranges are %v, %v", spans, err)
				}
			})
		}
		askers.Wait()
		o.nodes[0].expect(http.StatusNoContent, http.MethodDelete, "/cache/o/a?tier=memory", nil)
		o.nodes[0].expect(http.StatusOK, http.MethodGet, "/cache/o/a?check", nil)
	})
}

type originZeros struct{}

func (originZeros) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}

func TestOriginObjectThatGainsAValidator(t *testing.T) {
	originEach(t, func(cfg *Config) { originNoDisk(cfg); cfg.Memory.Size = 12 * mib }, func(o *originRig) {
		data := o.publish("a", 13*mib*len(o.nodes))
		o.behave(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(originReheader{w, func(h http.Header) { h.Del("ETag") }}, r)
		})
		o.etag(0, "a")
		o.behave(nil)
		for way := range o.ways() {
			o.gives(way, "a", data, 5*mib, 10)
		}
	})
}

func TestOriginOverridesWhatWasPutEarlier(t *testing.T) {
	originEach(t, nil, func(o *originRig) {
		data := o.publish("a", 100)
		for _, n := range o.nodes {
			change := store.Change{Descriptor: &wire.Descriptor{Size: 3, Tail: []byte("old")}}
			if _, err := n.store.Apply(testContext(o), n.store.Key([]byte("o/a")), change); err != nil {
				o.Fatal(err)
			}
		}
		o.gives(len(o.nodes), "a", data, 0, 3)
	})
}
