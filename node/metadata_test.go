package node

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/wire"
)

// metadataHeaders returns m as a put sends it and a get must return it.
func metadataHeaders(m wire.Metadata) []string {
	headers := []string{"Content-Encoding", m.ContentEncoding, "Content-Disposition", m.ContentDisposition, "Cache-Control", m.CacheControl}
	for name, value := range m.User {
		headers = append(headers, "X-ElCache-Meta-"+name, value)
	}
	return headers
}

func sampleMetadata() wire.Metadata {
	return wire.Metadata{
		ContentEncoding: "gzip", ContentDisposition: `attachment; filename="a b.json"`, CacheControl: "max-age=60, private",
		User: map[string]string{"commit": "<b>é: 1</b>", "pad": strings.Repeat("x", 2000)},
	}
}

// expectValue checks a value and its metadata through each way to each node.
func expectValue(t *testing.T, nodes []*testNode, key string, data []byte, want wire.Metadata) {
	t.Helper()
	for _, n := range nodes {
		for _, method := range []string{"HEAD", "GET"} {
			r := n.expect(200, method, "/cache/"+key, nil)
			got := wire.Metadata{
				ContentEncoding: r.header.Get("Content-Encoding"), ContentDisposition: r.header.Get("Content-Disposition"), CacheControl: r.header.Get("Cache-Control"),
			}
			for name := range r.header {
				if own, ok := strings.CutPrefix(name, "X-Elcache-Meta-"); ok {
					if got.User == nil {
						got.User = map[string]string{}
					}
					got.User[strings.ToLower(own)] = r.header.Get(name)
				}
			}
			if !reflect.DeepEqual(got, want) || (method == "GET" && !bytes.Equal(r.body, data)) {
				t.Errorf("%s %s: %d bytes with %.40v, want %.40v", method, key, len(r.body), got, want)
			}
		}
		var checked struct {
			Encoding string `json:"content_encoding"`
			Meta     map[string]string
			Modified time.Time
		}
		if err := json.Unmarshal(n.expect(200, "GET", "/cache/"+key+"?check", nil).body, &checked); err != nil {
			t.Fatal(err)
		}
		c := n.client()
		info, err := c.Stat(testContext(t), key)
		if err != nil || !reflect.DeepEqual(info.Metadata(), want) || time.Since(info.Modified()).Abs() > time.Hour {
			t.Errorf("Stat %s: %.40v at %v, %v", key, info.Metadata(), info.Modified(), err)
		}
		if checked.Encoding != want.ContentEncoding || !reflect.DeepEqual(checked.Meta, want.User) || !checked.Modified.Equal(info.Modified()) {
			t.Errorf("%s?check: %.40v", key, checked)
		}
		if got, err := c.Get(testContext(t), key); err != nil || !bytes.Equal(got, data) {
			t.Errorf("Get %s: %d bytes, %v", key, len(got), err)
		}
	}
}

func TestValuesKeepMetadata(t *testing.T) {
	t.Parallel()
	for _, count := range []int{1, 3} {
		nodes := startCluster(t, count, longTimeouts)
		c, ctx := nodes[0].client(), testContext(t)
		for i, size := range []int{0, 10, 64 * kib, 4*mib + 1} {
			key, data, m, entry := fmt.Sprint("k", i), randomBytes(1, size), sampleMetadata(), nodes[i%count]
			entry.expect(201, "PUT", "/cache/"+key, data, metadataHeaders(m)...)
			expectValue(t, nodes, key, data, m)

			entry.expect(204, "POST", "/cache/"+key+"?append", []byte("!"))
			entry.expect(204, "POST", "/cache/"+key+"?append", nil, "X-ElCache-TTL", "600")
			entry.expect(204, "DELETE", "/cache/"+key+"?tier=memory", nil)
			data = append(data, '!')
			expectValue(t, nodes, key, data, m)

			if _, err := c.Append(ctx, key, nil, client.CacheControl("no-store"), client.Meta("Other", "1")); err != nil {
				t.Fatal(err)
			}
			m.CacheControl, m.User = "no-store", map[string]string{"other": "1"}
			expectValue(t, nodes[:1], key, data, m)

			if _, err := c.Put(ctx, key, data, client.ContentEncoding("br"), client.ContentDisposition("inline")); err != nil {
				t.Fatal(err)
			}
			expectValue(t, nodes[:1], key, data, wire.Metadata{ContentEncoding: "br", ContentDisposition: "inline"})
			entry.expect(201, "PUT", "/cache/"+key, data)
			expectValue(t, nodes[:1], key, data, wire.Metadata{})
		}
	}
}

func TestObjectsKeepTheirOriginsMetadata(t *testing.T) {
	const date = "Sun, 09 Sep 2001 01:46:40 GMT"
	originEach(t, func(cfg *Config) { cfg.Pools[0].TTL = time.Millisecond }, func(o *originRig) {
		var edition atomic.Int32
		o.mu.Lock()
		o.quirk = func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
			size, _ := strconv.Atoi(path.Base(r.URL.Path)) // the test names it so
			w.Header().Set("ETag", fmt.Sprintf(`"%d"`, edition.Load()))
			w.Header().Set("Content-Encoding", "br")
			w.Header().Set("Content-Length", strconv.Itoa(size))
			w.Header().Set("Cache-Control", "max-age=5")
			w.Header().Set("X-Amz-Meta-Owner", "me")
			http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(randomBytes(uint64(edition.Load()), size)))
		}
		o.mu.Unlock()
		for _, size := range []int{10, 200 * kib} {
			target := fmt.Sprint("/cache/o/", size)
			edition.Store(1)
			for _, n := range slices.Concat(o.nodes, o.nodes) { // all but the first revalidate
				n.expect(200, "GET", target, nil).has(o.T, "Content-Encoding", "br", "Cache-Control", "max-age=5",
					"X-ElCache-Meta-Owner", "me", "X-ElCache-Origin-ETag", `"1"`, "Last-Modified", date)
				n.expect(304, "GET", target, nil, "If-Modified-Since", date)
				n.expect(206, "GET", target, nil, "If-Range", date, "Range", "bytes=1-2")
			}
			edition.Store(2) // within the same second
			eventually(o.T, "the change is seen", func() bool {
				return o.nodes[0].expect(200, "HEAD", target, nil).header.Get("X-ElCache-Origin-ETag") == `"2"`
			})
			o.nodes[0].expect(200, "GET", target, nil, "If-Modified-Since", date)
		}
	})
}

func TestMetadataOnDisk(t *testing.T) {
	t.Parallel()
	cfg := testConfig(t)
	restart := func(n *testNode, format byte) *testNode {
		t.Helper()
		n.shut()
		if lock, err := os.ReadFile(filepath.Join(cfg.Disk.Dir, "elcache.lock")); err != nil || lock[5] != format {
			t.Fatalf("the directory starts with %.6q, want format %d: %v", lock, format, err)
		}
		return startNode(t, cfg)
	}
	n := startNode(t, cfg)
	n.expect(201, "PUT", "/cache/plain", []byte("plain"), "Content-Type", "a/b")
	n = restart(n, 1)

	m := sampleMetadata()
	m.ContentEncoding, m.ContentDisposition = strings.Repeat("e", kib), strings.Repeat("d", kib)
	version := n.expect(201, "PUT", "/cache/k", []byte("data"), metadataHeaders(m)...).header.Get("ETag")
	n = restart(n, 2)
	if listed, err := n.client().List(testContext(t), ""); err != nil || len(listed) != 2 {
		t.Errorf("listed %v, %v", listed, err)
	}
	n.expect(304, "GET", "/cache/k", nil, "If-None-Match", version)
	expectValue(t, []*testNode{n}, "k", []byte("data"), m)
	expectValue(t, []*testNode{n}, "plain", []byte("plain"), wire.Metadata{})
}

func TestMetadataInOtherAnswers(t *testing.T) {
	t.Parallel()
	n := startNode(t, testConfig(t))
	version := n.expect(201, "PUT", "/cache/k", []byte("0123456789"), metadataHeaders(sampleMetadata())...).header.Get("ETag")
	for _, c := range []struct {
		status             int
		name, value        string
		encoded, cacheable bool
	}{
		{206, "Range", "bytes=0-1", true, true},
		{206, "Range", "bytes=0-1,4-5", false, true},
		{304, "If-None-Match", version, false, true},
		{412, "If-Match", `"7"`, false, false},
		{416, "Range", "bytes=10-", false, false},
	} {
		r := n.expect(c.status, "GET", "/cache/k", nil, c.name, c.value)
		if (r.header.Get("Content-Encoding") != "") != c.encoded || (r.header.Get("Cache-Control") != "") != c.cacheable {
			t.Errorf("%s: %s gave %.60v", c.name, c.value, r.header)
		}
		if strings.Contains(c.value, ",") && bytes.Count(r.body, []byte("\r\nContent-Encoding: gzip\r\n")) != 2 {
			t.Errorf("the parts lack their encoding: %q", r.body)
		}
	}
	n.expect(400, "PUT", "/cache/k", nil, "X-ElCache-Meta-A", strings.Repeat("x", 2*kib))
	n.expect(400, "PUT", "/cache/k", nil, "X-ElCache-Meta-", "x")
	n.expect(400, "PUT", "/cache/k", nil, "Content-Disposition", strings.Repeat("x", kib+1))
	n.expect(304, "GET", "/cache/k", nil, "If-None-Match", version)
}

func TestConditionsOnDates(t *testing.T) {
	t.Parallel()
	for _, count := range []int{1, 3} {
		t.Run(fmt.Sprint(count, "nodes"), func(t *testing.T) {
			t.Parallel()
			nodes := startCluster(t, count, longTimeouts)
			n, other := nodes[0], nodes[count-1]
			var date string
			for i := range 20 { // most of these share a second
				n.expect(201, "PUT", "/cache/k", fmt.Append(nil, "value ", i))
				if date != "" {
					other.expect(200, "GET", "/cache/k", nil, "If-Range", date, "Range", "bytes=0-1")
					other.expect(412, "GET", "/cache/k", nil, "If-Unmodified-Since", date)
					other.expect(412, "PUT", "/cache/k", nil, "If-Unmodified-Since", date)
				}
				date = other.expect(200, "GET", "/cache/k", nil, "If-Modified-Since", date).header.Get("Last-Modified")
			}
			early := date
			eventually(t, "the date validates the value", func() bool {
				date = n.expect(200, "HEAD", "/cache/k", nil).header.Get("Last-Modified")
				r, err := other.try("GET", "/cache/k", nil, "If-Modified-Since", date)
				return err == nil && r.status == http.StatusNotModified
			})
			const past = "Mon, 01 Jan 2001 00:00:00 GMT"
			other.expect(206, "GET", "/cache/k", nil, "If-Range", date, "Range", "bytes=0-1")
			other.expect(200, "GET", "/cache/k", nil, "If-Unmodified-Since", date)
			other.expect(200, "GET", "/cache/k", nil, "If-Modified-Since", "yesterday")
			other.expect(200, "GET", "/cache/k", nil, "If-Modified-Since", date, "If-None-Match", `"7"`)
			other.expect(200, "GET", "/cache/k", nil, "If-Unmodified-Since", past, "If-Match", "*")
			other.expect(412, "DELETE", "/cache/k", nil, "If-Unmodified-Since", past)
			other.expect(412, "PUT", "/cache/k", nil, "If-Unmodified-Since", date, "If-None-Match", "*")
			other.expect(201, "PUT", "/cache/absent", nil, "If-Unmodified-Since", past)

			statuses := make(chan int)
			for i := range 6 {
				go func() {
					r, _ := nodes[i%count].try("PUT", "/cache/k", randomBytes(1, i*40*kib), "If-Unmodified-Since", date)
					statuses <- r.status
				}()
			}
			seen := map[int]int{}
			for range 6 {
				seen[<-statuses]++
			}
			if seen[201] != 1 || seen[412] != 5 {
				t.Errorf("writers with one date got %v, want one 201", seen)
			}
			other.expect(200, "GET", "/cache/k", nil, "If-Modified-Since", date)
			other.expect(200, "GET", "/cache/k", nil, "If-Modified-Since", early)
		})
	}
}
