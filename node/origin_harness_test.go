package node

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// originRig is an HTTP server, and nodes whose pool "o/" reads through to it.
type originRig struct {
	*testing.T
	nodes  []*testNode
	client *client.Client
	url    string

	mu       sync.Mutex
	objects  map[string]originObject // by path
	edition  int
	requests []originRequest
	quirk    originQuirk
	sent     atomic.Int64 // bytes of bodies
}

type originObject struct {
	data []byte
	etag string
}

type originRequest struct{ method, uri, span string }

// originQuirk stands between a request and the answer of a well-behaved server.
type originQuirk func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc)

// originEach runs a test on a lone node and on three.
func originEach(t *testing.T, adjust func(*Config), test func(*originRig)) {
	t.Parallel()
	for _, count := range []int{1, 3} {
		t.Run(fmt.Sprint(count, "nodes"), func(t *testing.T) {
			if count == 1 && raceEnabled() {
				t.Skip("three nodes run all the code that one does")
			}
			t.Parallel()
			o := &originRig{T: t, objects: map[string]originObject{}}
			server := httptest.NewServer(o)
			t.Cleanup(server.Close)
			o.url = server.URL + "/bucket/"
			o.nodes = startCluster(t, count, func(cfg *Config) {
				longTimeouts(cfg)
				cfg.Pools = []PoolConfig{{Prefix: "o/", Origin: o.url, OriginTimeout: time.Minute}}
				if adjust != nil {
					adjust(cfg)
				}
			})
			o.client = o.nodes[0].client()
			test(o)
		})
	}
}

func originNoDisk(cfg *Config) { cfg.Disk.Size = 0 }

func (o *originRig) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	o.requests = append(o.requests, originRequest{r.Method, r.RequestURI, r.Header.Get("Range")})
	quirk := o.quirk
	o.mu.Unlock()
	w = originCounter{w, &o.sent}
	if quirk != nil {
		quirk(w, r, o.serve)
	} else {
		o.serve(w, r)
	}
}

func (o *originRig) serve(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	object, ok := o.objects[r.URL.Path]
	o.mu.Unlock()
	if !ok {
		w.WriteHeader(http.StatusNotFound)
		return
	}
	if object.etag != "" {
		w.Header().Set("ETag", object.etag)
	}
	w.Header().Set("Content-Type", "application/x-blob")
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(object.data))
}

type originCounter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

// Write counts first, so that the count is complete once a reader has the bytes.
func (c originCounter) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.ResponseWriter.Write(p)
}

func (c originCounter) Unwrap() http.ResponseWriter { return c.ResponseWriter }

// publish gives the origin a new version of an object. One whose name starts with
// "bare" has no validator.
func (o *originRig) publish(name string, size int) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.edition++
	object := originObject{data: sharedRandomBytes()[o.edition:][:size]}
	if !strings.HasPrefix(name, "bare") {
		object.etag = fmt.Sprintf(`"v%d"`, o.edition)
	}
	o.objects["/bucket/"+name] = object
	return object.data
}

func (o *originRig) withdraw(name string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.objects, "/bucket/"+name)
}

func (o *originRig) behave(quirk originQuirk) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.quirk = quirk
}

// asked returns the Range headers of the requests for an object, sorted.
func (o *originRig) asked(method, name string) (spans []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, r := range o.requests {
		if r.method == method && r.uri == "/bucket/"+name {
			spans = append(spans, r.span)
		}
	}
	slices.Sort(spans)
	return spans
}

func originSpan(chunk, size int) string {
	return fmt.Sprintf("bytes=%d-%d", chunk*wire.ChunkSize, min((chunk+1)*wire.ChunkSize, size)-1)
}

// spans returns the ranges that the GETs of an object asked for, cut to its size, in order.
func (o *originRig) spans(name string, size int) (spans [][2]int) {
	for _, field := range o.asked(http.MethodGet, name) {
		from, last := 0, size
		_, _ = fmt.Sscanf(field, "bytes=%d-%d", &from, &last) // a plain GET is for all
		if from < 0 {
			from += size
		}
		spans = append(spans, [2]int{max(from, 0), min(last+1, size)})
	}
	slices.SortFunc(spans, func(a, b [2]int) int { return a[0] - b[0] })
	return spans
}

// askedFor reports whether a GET has covered a byte of an object.
func (o *originRig) askedFor(name string, size, offset int) bool {
	return slices.ContainsFunc(o.spans(name, size), func(s [2]int) bool { return s[0] <= offset && offset < s[1] })
}

// fetched checks that the GETs of the object "a" were for each byte of the chunks once, and for no other.
func (o *originRig) fetched(size int, chunks ...int) {
	o.Helper()
	join := func(spans [][2]int) (joined [][2]int) {
		for _, s := range spans {
			if n := len(joined); n > 0 && joined[n-1][1] == s[0] {
				joined[n-1][1] = s[1]
			} else {
				joined = append(joined, s)
			}
		}
		return joined
	}
	var want [][2]int
	for _, chunk := range chunks {
		o.awaitCached("a", chunk*wire.ChunkSize)
		want = append(want, [2]int{chunk * wire.ChunkSize, min((chunk+1)*wire.ChunkSize, size)})
	}
	if got := o.spans("a", size); !slices.Equal(join(got), join(want)) {
		o.Fatalf("the origin was asked for %v, want %v", got, join(want))
	}
}

// awaitCached waits until a byte that has been read is stored, and every node knows it.
func (o *originRig) awaitCached(name string, offset int) {
	o.Helper()
	for _, n := range o.nodes {
		eventually(o, fmt.Sprint(name, " is cached at ", offset), func() bool {
			r := n.expect(http.StatusOK, http.MethodGet, "/cache/o/"+name+"?check", nil, "Range", fmt.Sprintf("bytes=%d-%d", offset, offset))
			return bytes.Contains(r.body, []byte(`"tier"`))
		})
	}
}

// ways is the number of ways to read: HTTP through each node, and then ELCA.
func (o *originRig) ways() int { return len(o.nodes) + 1 }

// read reads a range, or all of an object if length is -1.
func (o *originRig) read(way int, name string, offset, length int) ([]byte, error) {
	way %= o.ways()
	if way == len(o.nodes) {
		return o.client.Get(testContext(o), "o/"+name, client.Range(int64(offset), int64(length)))
	}
	var headers []string
	if length >= 0 {
		headers = []string{"Range", fmt.Sprintf("bytes=%d-%d", offset, offset+length-1)}
	}
	r, err := o.nodes[way].try(http.MethodGet, "/cache/o/"+name, nil, headers...)
	if err == nil && r.status >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("status %d: %s", r.status, r.body)
	}
	return r.body, err
}

// gives checks a read against data, which is all of the object. Any goroutine may call it.
func (o *originRig) gives(way int, name string, data []byte, offset, length int) {
	o.Helper()
	want := data
	if length >= 0 {
		want = data[offset:][:length]
	}
	if got, err := o.read(way, name, offset, length); err != nil || !bytes.Equal(got, want) {
		o.Errorf("%s at %d, way %d: %d bytes, not the %d wanted: %v", name, offset, way, len(got), len(want), err)
	}
}

// givesEverywhere reads all of an object in every way.
func (o *originRig) givesEverywhere(name string, data []byte) {
	o.Helper()
	for way := range o.ways() {
		o.gives(way, name, data, 0, -1)
	}
}

func (o *originRig) etag(node int, name string) string {
	o.Helper()
	return o.nodes[node%len(o.nodes)].expect(http.StatusOK, http.MethodHead, "/cache/o/"+name, nil).header.Get("ETag")
}

// forget takes a descriptor out of every store, as eviction would.
func (o *originRig) forget(name string) {
	o.Helper()
	for _, n := range o.nodes {
		if _, err := n.store.Delete(testContext(o), []byte("o/"+name)); err != nil {
			o.Fatal(err)
		}
	}
}
