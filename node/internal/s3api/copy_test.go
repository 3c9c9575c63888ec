package s3api_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/elcache/elcache/node"
)

func copyInput(key, source string) *s3.CopyObjectInput {
	return &s3.CopyObjectInput{Bucket: new(bucket), Key: &key, CopySource: new(url.PathEscape(source))}
}

// copyPart copies the bytes from start up to end.
func (m *multipart) copyPart(n *testNode, number int, source string, start, end int) types.CompletedPart {
	m.t.Helper()
	in := &s3.UploadPartCopyInput{
		Bucket: m.bucket, Key: m.key, UploadId: m.id, PartNumber: new(int32(number)),
		CopySource: &source, CopySourceRange: new(fmt.Sprintf("bytes=%d-%d", start, end-1)),
	}
	out, err := n.s3.UploadPartCopy(m.t.Context(), in)
	must(m.t, err)
	return types.CompletedPart{PartNumber: in.PartNumber, ETag: out.CopyPartResult.ETag}
}

func TestCopyWithinPoolMovesNoChunk(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, oneCopy)
	data := randomBytes(1, 17*mib)
	nodes[0].upload("a b+?", data)
	out, err := nodes[1].s3.CopyObject(t.Context(), copyInput("copy", "own/a b+?"))
	must(t, err)
	if *out.CopyObjectResult.ETag != tagOf(data) || time.Since(*out.CopyObjectResult.LastModified).Abs() > time.Hour {
		t.Errorf("got %+v", out.CopyObjectResult)
	}
	m := nodes[2].begin("joined")
	parts := []types.CompletedPart{m.copyPart(nodes[1], 1, "own/copy", 8*mib, 16*mib), m.copyPart(nodes[2], 2, "own/copy", 12*mib, 17*mib)}
	nodes[0].raw(http.MethodDelete, "/own/a%20b+%3F", nil).want(t, 204, "")
	must(t, m.complete(nodes[1], parts...))
	if moved := fetchedFromPeers(nodes); moved != 0 {
		t.Errorf("the copies have moved %d bytes", moved)
	}
	nodes[2].wantObject("copy", data)
	nodes[0].wantObject("joined", slices.Concat(data[8*mib:16*mib], data[12*mib:]))
	if fetchedFromPeers(nodes) == 0 {
		t.Error("reading has moved no bytes either, so the count says nothing")
	}
}

func TestCopyOfAnyShape(t *testing.T) {
	t.Parallel()
	n := startNode(t, func(cfg *node.Config) {
		cfg.Pools = append(cfg.Pools, node.PoolConfig{Prefix: "other/", Memory: 32 * mib})
	})
	for _, size := range []int{0, 9, 6 * mib} {
		data := randomBytes(1, size)
		for _, source := range []string{"own/source", "other/source"} {
			n.plain(http.MethodPut, "/cache/"+source, data[:size-size%7]).want(t, 201, "")
			n.plain(http.MethodPost, "/cache/"+source+"?append", data[size-size%7:]).want(t, 204, "") // which leaves a tail
			_, err := n.s3.CopyObject(t.Context(), copyInput("copy", source))
			must(t, err)
			n.wantObject("copy", data)
		}
	}
	data := n.object("source")
	m := n.begin("joined")
	must(t, m.complete(n, m.copyPart(n, 1, "own/source", 1, 6*mib), m.copyPart(n, 2, "own/source", 0, 6*mib), m.copyPart(n, 3, "other/source", 5, 7)))
	n.wantObject("joined", bytes.Join([][]byte{data[1:], data, data[5:7]}, nil))
	m = n.begin("joined")
	for _, span := range []string{"bytes=0-6291456", "bytes=5-", "bytes=2-1", "0-1"} {
		n.raw(http.MethodPut, "/own/joined?partNumber=1&uploadId="+*m.id, nil, "x-amz-copy-source", "own/source", "x-amz-copy-source-range", span).want(t, 400, "InvalidArgument")
	}
}

func TestCopyMetadataAndConditions(t *testing.T) {
	n := startNode(t)
	tag := n.raw(http.MethodPut, "/own/a", []byte("a"), "Content-Type", "text/csv", "x-amz-meta-k", "old").header.Get("ETag")
	copyTo := func(path string, headers ...string) response {
		return n.raw(http.MethodPut, path, nil, append(headers, "x-amz-copy-source", "/own/a", "x-amz-meta-k", "new")...)
	}
	copyTo("/own/b", "x-amz-copy-source-if-match", `"other"`).want(t, 412, "PreconditionFailed")
	copyTo("/own/b", "x-amz-copy-source-if-none-match", tag).want(t, 412, "PreconditionFailed")
	copyTo("/own/b", "x-amz-copy-source-if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT").want(t, 412, "PreconditionFailed")
	copyTo("/own/b", "x-amz-metadata-directive", "MERGE").want(t, 400, "InvalidArgument")
	copyTo("/own/b", "x-amz-copy-source-if-match", tag, "If-None-Match", "*").want(t, 200, "")
	copyTo("/own/b", "If-None-Match", "*").want(t, 412, "PreconditionFailed")
	copyTo("/own/a").want(t, 400, "InvalidRequest")
	copyTo("/own/a", "x-amz-metadata-directive", "REPLACE", "Content-Type", "text/plain").want(t, 200, "")
	for path, want := range map[string]string{"/own/a": "text/plain new", "/own/b": "text/csv old"} {
		h := n.raw(http.MethodHead, path, nil).header
		if got := h.Get("Content-Type") + " " + h.Get("x-amz-meta-k"); got != want || h.Get("ETag") != tag {
			t.Errorf("%s has the headers %v, want %s", path, h, want)
		}
	}
	n.raw(http.MethodPut, "/own/b", nil, "x-amz-copy-source", "own/absent").want(t, 404, "NoSuchKey")
}

func TestCopyNeedsAccessToItsSource(t *testing.T) {
	n := startNode(t, withTeamPool)
	_, err := n.client(teamToken).PutObject(t.Context(), putInput("team/k", []byte("private")))
	must(t, err)
	n.plain(http.MethodPut, "/cache/outside/k", nil)
	m := n.begin("k")
	for _, path := range []string{"/own/k", "/own/k?partNumber=1&uploadId=" + *m.id} {
		for source, status := range map[string]int{"own/team/k": 403, "own%2Fteam%2Fk": 403, "own/x/../team/k": 404, "outside/k": 404, "own": 400} {
			n.raw(http.MethodPut, path, nil, "x-amz-copy-source", source).want(t, status, "")
		}
	}
	_, err = n.client(teamToken).CopyObject(t.Context(), copyInput("team/copy", "own/team/k"))
	must(t, err)
}

func TestChunksOfAnotherKeyAreNotCooled(t *testing.T) {
	data := randomBytes(1, 9*mib)
	for name, use := range map[string]func(*testing.T, *testNode){
		"a move": func(t *testing.T, n *testNode) {
			n.upload("source", data)
			n.raw(http.MethodPut, "/own/kept", nil, "x-amz-copy-source", "own/source").want(t, 200, "")
			n.raw(http.MethodDelete, "/own/source", nil).want(t, 204, "")
		},
		"a part that is cut anew": func(t *testing.T, n *testNode) {
			n.upload("kept", data)
			m := n.begin("joined")
			must(t, m.complete(n, m.part(n, 1, randomBytes(2, 5*mib)), m.part(n, 2, data)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := startNode(t, func(cfg *node.Config) { cfg.Memory.Size, cfg.Memory.Policy = 64*mib, "lru" })
			n.plain(http.MethodPut, "/cache/own/oldest", randomBytes(3, 32*mib)).want(t, 201, "")
			use(t, n)
			n.plain(http.MethodPut, "/cache/own/newest", randomBytes(4, 28*mib)).want(t, 201, "")
			n.wantObject("kept", data)
			n.raw(http.MethodGet, "/own/oldest", nil).want(t, 404, "NoSuchKey")
		})
	}
}
