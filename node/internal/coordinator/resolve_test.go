package coordinator

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// originNode is a lone node whose origin serves one object under every name.
type originNode struct {
	*loneNode
	object atomic.Pointer[[]byte] // nil for a 404
	gets   atomic.Int32
}

func newOriginNode(t *testing.T, object []byte) *originNode {
	n := new(originNode)
	n.object.Store(&object)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			n.gets.Add(1)
		}
		object := n.object.Load()
		if object == nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("ETag", fmt.Sprintf(`"%v"`, wire.HashFarm.ID(*object)))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(*object))
	}))
	t.Cleanup(server.Close)
	o, err := origin.New(origin.Options{URL: server.URL + "/", Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(o.Close)
	n.loneNode = newLoneNode(t, Pool{Origin: o})
	return n
}

// revalidate makes the next read of a key ask the origin, and returns the key's present version.
func (n *originNode) revalidate(key string) uint64 {
	n.t.Helper()
	d, err := n.Current(n.t.Context(), n.key(key))
	n.must(err)
	n.expire(n.t.Context(), []store.Key{n.key(key)})
	return d.Version
}

func TestRevalidationKeepsReplacesOrDeletes(t *testing.T) {
	first, second := randomBytes(1, 1000), randomBytes(2, 1000)
	n := newOriginNode(t, first)
	n.wantValue(first)
	version := n.revalidate("k")
	if got, err := n.read(wire.Get{Version: version}); err != nil || !bytes.Equal(got, first) {
		t.Errorf("an unchanged object has lost its version: %v", err)
	}

	n.object.Store(&second)
	n.revalidate("k")
	n.wantValue(second)
	_, err := n.read(wire.Get{Version: version})
	n.wantError("reading the old version", err, wire.CodeConflict)

	n.object.Store(nil)
	n.revalidate("k")
	n.wantMiss()
	_, err = n.Current(t.Context(), n.key("k"))
	n.wantError("the cached descriptor", err, wire.CodeNotFound)
}

func TestColdReadOfOneChunkTakesOneRequest(t *testing.T) {
	object := randomBytes(1, 2*wire.ChunkSize+100)
	n := newOriginNode(t, object)
	got, err := n.read(wire.Get{Range: wire.Range{Offset: 2 * wire.ChunkSize, Length: 10}})
	if err != nil || !bytes.Equal(got, object[2*wire.ChunkSize:][:10]) || n.gets.Load() != 1 {
		t.Errorf("got %x and %v after %d GETs", got, err, n.gets.Load())
	}
	n.wantValue(object)
}

func TestDeleteForgetsARememberedMiss(t *testing.T) {
	n := newOriginNode(t, nil)
	n.object.Store(nil)
	n.wantMiss()
	n.object.Store(new([]byte("created")))
	_, err := n.Remove(t.Context(), n.key("k"), &wire.Delete{Key: []byte("k")})
	n.must(err)
	n.wantValue([]byte("created"))
}

func TestPoolWithAnOriginTakesNoPuts(t *testing.T) {
	n := newOriginNode(t, []byte("origin"))
	_, err := n.write("k", wire.Put{}, []byte("client"))
	n.wantError("a put", err, wire.CodeUnsupported)
	_, err = n.WriteOrigin(t.Context(), &OriginWrite{Method: http.MethodPut, Key: n.key("k")})
	n.wantError("a write without origin_writes", err, wire.CodeUnsupported)
	n.wantValue([]byte("origin"))
}
