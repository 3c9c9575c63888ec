package s3api_test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/wire"
)

// behind puts an object in the bucket private, where no node sees it.
func (g *gateway) behind(key, text string) {
	g.t.Helper()
	_, err := g.s3.PutObject(g.t.Context(), &s3.PutObjectInput{Bucket: new(private), Key: &key, Body: strings.NewReader(text)})
	must(g.t, err)
}

// listAll returns the keys and common prefixes of the bucket fronted, from pages of the given length.
func (n *testNode) listAll(prefix, delimiter string, limit int32) (names []string) {
	n.t.Helper()
	pages := s3.NewListObjectsV2Paginator(n.s3, &s3.ListObjectsV2Input{Bucket: new(fronted), Prefix: &prefix, Delimiter: &delimiter, MaxKeys: &limit})
	for pages.HasMorePages() {
		page, err := pages.NextPage(n.t.Context())
		must(n.t, err)
		start := len(names)
		for _, o := range page.Contents {
			names = append(names, *o.Key)
		}
		for _, p := range page.CommonPrefixes {
			names = append(names, *p.Prefix)
		}
		slices.Sort(names[start:])
	}
	return names
}

func TestListingRenewsAndDropsCachedObjects(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	const ttl = 2 * time.Second
	nodes := startCluster(t, 3, g.front, func(cfg *node.Config) {
		cfg.Pools[1].TTL = ttl
		cfg.Pools = append(cfg.Pools, g.pool(fronted+"/lasting/", frontedPath+"lasting/"))
	})
	read := func(n *testNode, key, want string) {
		t.Helper()
		if got := n.raw(http.MethodGet, "/"+fronted+"/"+key, nil).want(t, http.StatusOK, "").body; string(got) != want {
			t.Fatalf("%s holds %q, want %q", key, got, want)
		}
	}
	keys := []string{"a", "b", "c", "d", "e", "lasting/x"}
	for _, key := range keys {
		g.behind(frontedPath+key, "old")
		read(nodes[0], key, "old")
	}
	g.behind(frontedPath+"lasting/x", "new")
	read(nodes[1], "lasting/x", "old")
	nodes[2].listAll("", "", 1000)
	read(nodes[1], "lasting/x", "new")

	// A round counts only if it ends within the ttl, which a busy machine may miss.
	eventually(t, "a round is quick enough", func() bool {
		time.Sleep(ttl)
		began := time.Now()
		g.takeAsked()
		nodes[2].listAll("", "", 1000)
		for i, key := range keys[:5] {
			read(nodes[i%3], key, "old")
		}
		asked := g.takeAsked()
		if time.Since(began) >= ttl {
			return false
		}
		if slices.ContainsFunc(asked, func(method string) bool { return method != "LIST" }) {
			t.Errorf("reads after a listing asked the origin: %v", asked)
		}
		return true
	})
}

// versitygw gives no ETag for a file that was not put through it.
func TestAnObjectWithoutAnETagIsListedAndRead(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	data, path := bytes.Repeat([]byte("abc"), wire.ChunkSize/2), filepath.Join(g.root, private, frontedPath, "file")
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, data, 0o600))
	must(t, os.Chtimes(path, time.Time{}, time.Date(2024, 1, 1, 0, 0, 0, 5e8, time.UTC)))
	n := startNode(t, g.front)
	page, err := n.s3.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: new(fronted)})
	must(t, err)
	if len(page.Contents) != 1 {
		t.Fatalf("%d objects are listed", len(page.Contents))
	}
	// The aws CLI sends the listed tag with each read, as this does.
	got, err := n.s3.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(fronted), Key: new("file"), IfMatch: page.Contents[0].ETag})
	must(t, err)
	body, err := io.ReadAll(got.Body)
	must(t, err)
	must(t, got.Body.Close())
	if !bytes.Equal(body, data) {
		t.Errorf("got %d other bytes", len(body))
	}
}

func TestListingMergesNestedPools(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	n := startNode(t, g.front, func(cfg *node.Config) {
		secret := g.pool(fronted+"/secret/", frontedPath+"secret/")
		secret.ReadToken = "another-token"
		cfg.Pools = append(cfg.Pools, secret, g.pool(fronted+"/m/other/", "elsewhere/"), g.pool(fronted+"/none/", "none/"), node.PoolConfig{Prefix: fronted + "/local/"})
	})
	for _, key := range []string{"a", "local/hidden", "m/a", "m/other/hidden1", "m/other/hidden2", "m/z", "secret/1", "secret/2", "z"} {
		g.behind(frontedPath+key, "x")
	}
	for _, key := range []string{"elsewhere/1", "elsewhere/d/2", "in side.txt", "outside"} {
		g.behind(key, "x")
	}
	n.raw(http.MethodPut, "/"+fronted+"/local/1", []byte("x")).want(t, http.StatusOK, "")
	for _, c := range []struct{ prefix, delimiter, want string }{
		{"", "", "a local/1 m/a m/other/1 m/other/d/2 m/z z"},
		{"", "/", "a local/ m/ z"},
		{"m/", "/", "m/a m/other/ m/z"},
		{"m/o", "", "m/other/1 m/other/d/2"},
		{"m/other/", "/", "m/other/1 m/other/d/"},
	} {
		for _, limit := range []int32{1, 2, 1000} {
			if got := strings.Join(n.listAll(c.prefix, c.delimiter, limit), " "); got != c.want {
				t.Errorf("%+v in pages of %d: got %s", c, limit, got)
			}
		}
	}
}

func TestClientsStayInThePoolsPath(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	n := startNode(t, g.front)
	g.behind("outside", "private")
	g.behind(frontedPath+"d/a", "x")
	for _, key := range []string{"../outside", "d/../../outside", "%2E%2E%2Foutside", "%252E%252E/outside", "..%5Coutside"} {
		for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
			n.raw(method, "/"+fronted+"/"+key, nil).want(t, http.StatusBadRequest, "InvalidArgument")
		}
		n.raw(http.MethodPut, "/"+fronted+"/copy", nil, "X-Amz-Copy-Source", fronted+"/"+key).want(t, http.StatusBadRequest, "InvalidArgument")
		n.raw(http.MethodGet, "/"+fronted+"?prefix="+key, nil).want(t, http.StatusBadRequest, "InvalidArgument")
	}
	n.raw(http.MethodPut, "/"+fronted+"/copy", nil, "X-Amz-Copy-Source", private+"/outside").want(t, http.StatusNotFound, "NoSuchBucket")
	if asked := g.takeAsked(); len(asked) > 0 {
		t.Errorf("the origin was asked: %v", asked)
	}
	// The HTTP port has the same keys, and its delete leaves the origin alone.
	n.plain(http.MethodGet, "/cache/"+fronted+"/d%2Fa", nil).want(t, http.StatusOK, "")
	n.plain(http.MethodDelete, "/cache/"+fronted+"/d/a", nil).want(t, http.StatusNoContent, "")
	n.raw(http.MethodGet, "/"+fronted+"/d/a", nil).want(t, http.StatusOK, "")
}

func TestTrailingChecksumReachesTheOrigin(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	n := startNode(t, g.front)
	for _, size := range []int{0, 1, 64 * kib, 64*kib + 1, 2 * mib} {
		data := randomBytes(1, size)
		put := func(data []byte, sum uint32) (response, string) {
			text, body := base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, sum)), []byte{}
			if size > 0 {
				body = fmt.Appendf(nil, "%x\r\n%s\r\n", size, data)
			}
			return n.raw(http.MethodPut, "/"+fronted+"/k", fmt.Appendf(body, "0\r\nx-amz-checksum-crc32:%s\r\n\r\n", text),
				"Content-Encoding", "aws-chunked", "X-Amz-Content-Sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
				"X-Amz-Trailer", "x-amz-checksum-crc32", "X-Amz-Decoded-Content-Length", fmt.Sprint(size)), text
		}
		good, sum := put(data, crc32.ChecksumIEEE(data))
		good.want(t, http.StatusOK, "")
		bad, _ := put(randomBytes(2, size), 1)
		bad.want(t, http.StatusBadRequest, "BadDigest")
		head, err := g.s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: new(private), Key: new(frontedPath + "k"), ChecksumMode: "ENABLED"})
		must(t, err)
		got := n.raw(http.MethodGet, "/"+fronted+"/k", nil)
		if encoding := got.header.Get("Content-Encoding"); !bytes.Equal(got.body, data) || encoding != "" || *head.ChecksumCRC32 != sum {
			t.Errorf("%d bytes: the origin has %d, with the encoding %q and the checksum %s", size, len(got.body), encoding, *head.ChecksumCRC32)
		}
	}
}

// versitygw reads a//b as a/b, as many stores and web servers do.
func TestOtherSpellingsOfAKey(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	n := startNode(t, g.front, func(cfg *node.Config) {
		secret := g.pool(fronted+"/d/secret/", frontedPath+"d/secret/")
		secret.ReadToken = "another-token"
		cfg.Pools = append(cfg.Pools, secret)
	})
	g.behind(frontedPath+"d/secret/1", "hidden")
	for _, key := range []string{fronted + "//d/secret/1", fronted + "/d///secret/1"} {
		for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
			n.raw(method, "/"+key, nil).want(t, http.StatusForbidden, "AccessDenied")
		}
		n.raw(http.MethodPut, "/"+fronted+"/copy", nil, "X-Amz-Copy-Source", key).want(t, http.StatusForbidden, "AccessDenied")
	}
	for _, text := range []string{"old", "new"} {
		n.raw(http.MethodPut, "/"+fronted+"/d//k", []byte(text)).want(t, http.StatusOK, "")
		if got := n.raw(http.MethodGet, "/"+fronted+"/d/k", nil).body; string(got) != text {
			t.Errorf("got %q after a put of %q", got, text)
		}
	}
}

func TestMalformedWritesDoNotReachTheOrigin(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	n := startNode(t, g.front)
	path := "/" + fronted + "/k"
	n.raw(http.MethodPut, path+"?partNumber=1&uploadId=", nil).want(t, http.StatusNotFound, "NoSuchUpload")
	n.raw(http.MethodDelete, path+"?uploadId", nil).want(t, http.StatusNotFound, "NoSuchUpload")
	for _, query := range []string{"?x-amz-meta-a=%0A", "?x-amz-meta-a%20b=c"} {
		n.raw(http.MethodPut, path+query, nil).want(t, http.StatusBadRequest, "InvalidArgument")
	}
	if asked := g.takeAsked(); len(asked) > 0 {
		t.Errorf("the origin was asked: %v", asked)
	}
}
