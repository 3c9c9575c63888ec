package s3api_test

import (
	"bytes"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/elcache/elcache/node"
)

// inFrontOf gives a node two buckets whose origin is the folder path/ in another node's
// bucket: "front" passes writes on, and "readonly" does not.
func inFrontOf(origin *testNode) func(*node.Config) {
	return func(cfg *node.Config) {
		for _, prefix := range []string{"front/", "readonly/"} {
			cfg.Pools = append(cfg.Pools, node.PoolConfig{
				Prefix: prefix, Origin: "s3://" + bucket + "/path/", OriginEndpoint: "http://" + origin.S3Addr(), OriginRegion: "us-east-1",
				OriginAccessKey: "front", OriginSecretKey: writeToken, OriginWrites: prefix == "front/", TTL: time.Hour,
			})
		}
	}
}

func TestWritesGoOnToOrigin(t *testing.T) {
	t.Parallel()
	origin := startNode(t, withTokens)
	nodes := startCluster(t, 3, inFrontOf(origin))
	n := nodes[0]
	// Each check also has the object or the miss cached, for the next write to drop.
	wantEverywhere := func(key string, want []byte) {
		t.Helper()
		origin.wantObject("path/"+key, want)
		for i, reader := range nodes {
			if got := reader.raw(http.MethodGet, "/front/"+key, nil).want(t, 200, ""); !bytes.Equal(got.body, want) {
				t.Fatalf("node %d serves %.20q for %s", i, got.body, key)
			}
		}
	}
	wantGone := func(key string) {
		t.Helper()
		for _, reader := range nodes {
			reader.raw(http.MethodGet, "/front/"+key, nil).want(t, 404, "NoSuchKey")
		}
	}
	wantGone("k")
	refuseBadBodies(t, n, "/front/k")
	wantEverywhere("k", []byte("123456789"))
	n.raw(http.MethodPut, "/front/k", []byte("new"), "If-None-Match", "*").want(t, 412, "PreconditionFailed")
	put := n.raw(http.MethodPut, "/front/k", []byte("new"), "Content-Type", "text/csv", "x-amz-meta-k", "v").want(t, 200, "")
	wantEverywhere("k", []byte("new"))
	if h := n.raw(http.MethodHead, "/front/k", nil).header; h.Get("ETag") != put.header.Get("ETag") || h.Get("Content-Type") != "text/csv" || h.Get("x-amz-meta-k") != "v" {
		t.Errorf("got the headers %v", h)
	}

	pieces := piecesOf(1, 5*mib, 100)
	m := n.begin("k", func(in *s3.CreateMultipartUploadInput) { in.Bucket, in.ChecksumAlgorithm = new("front"), "SHA256" })
	parts := append(m.send(nodes, pieces[:1]), m.copyPart(nodes[1], 2, "front/k", 1, 3))
	list, err := nodes[2].s3.ListParts(t.Context(), m.listing())
	if err != nil || len(list.Parts) != 2 || *list.Bucket != "front" || *list.Key != "k" || *list.Parts[0].ChecksumSHA256 != *parts[0].ChecksumSHA256 {
		t.Fatalf("got %+v, %v", list, err)
	}
	wantCode(t, m.complete(n, types.CompletedPart{PartNumber: new(int32(9)), ETag: parts[0].ETag}), "InvalidPart")
	must(t, m.complete(nodes[1], parts...))
	wantEverywhere("k", slices.Concat(pieces[0], []byte("ew")))
	m = n.begin("k", func(in *s3.CreateMultipartUploadInput) { in.Bucket = new("front") })
	must(t, m.abort(nodes[1]))
	wantCode(t, m.abort(nodes[1]), "NoSuchUpload")

	// The origin copies what it has, and is sent what only the cache has.
	n.raw(http.MethodPut, "/own/k", pieces[1], "x-amz-meta-k", "own").want(t, 200, "")
	wantGone("sent")
	wantGone("copied")
	n.raw(http.MethodPut, "/front/sent", nil, "x-amz-copy-source", "own/k").want(t, 200, "")
	n.raw(http.MethodPut, "/front/copied", nil, "x-amz-copy-source", "front/sent").want(t, 200, "")
	n.raw(http.MethodPut, "/own/back", nil, "x-amz-copy-source", "readonly/copied").want(t, 200, "")
	wantEverywhere("sent", pieces[1])
	wantEverywhere("copied", pieces[1])
	if back := n.raw(http.MethodGet, "/own/back", nil); !bytes.Equal(back.body, pieces[1]) || back.header.Get("x-amz-meta-k") != "own" {
		t.Errorf("after three copies: got %d bytes and the headers %v", len(back.body), back.header)
	}

	n.raw(http.MethodDelete, "/front/k", nil).want(t, 204, "")
	n.raw(http.MethodPost, "/front?delete", []byte("<Delete><Object><Key>sent</Key></Object></Delete>")).want(t, 200, "")
	wantGone("k")
	wantGone("sent")
	wantEverywhere("copied", pieces[1])
}

func TestOriginWithoutWrites(t *testing.T) {
	origin := startNode(t, withTokens)
	origin.upload("path/k", []byte("old"))
	n := startNode(t, inFrontOf(origin))
	for _, request := range [][]string{
		{"PUT", "/k"}, {"PUT", "/k2", "x-amz-copy-source", "readonly/k"}, {"DELETE", "/k"}, {"POST", "/k?uploads"},
		{"PUT", "/k?uploadId=1&partNumber=1"}, {"POST", "/k?uploadId=1"}, {"DELETE", "/k?uploadId=1"},
	} {
		n.raw(request[0], "/readonly"+request[1], nil, request[2:]...).want(t, 403, "AccessDenied")
	}
	n.raw(http.MethodPost, "/readonly?delete", []byte("<Delete><Object><Key>k</Key></Object></Delete>")).want(t, 200, "AccessDenied")
	origin.wantObject("path/k", []byte("old"))
}

func TestLanguageAndExpiresAreKept(t *testing.T) {
	const language, expires = "de, en", "Wed, 21 Oct 2015 07:28:00 GMT"
	origin := startNode(t)
	n := startNode(t, inFrontOf(origin))
	n.raw(http.MethodPut, "/own/a", []byte("a"), "Content-Language", language, "Expires", expires).want(t, 200, "")
	n.raw(http.MethodPut, "/front/b", nil, "x-amz-copy-source", "own/a").want(t, 200, "")
	n.raw(http.MethodPut, "/own/c", nil, "x-amz-copy-source", "front/b").want(t, 200, "")
	n.plain(http.MethodPost, "/cache/own/c?append", []byte("c")).want(t, 204, "")
	for _, r := range []response{
		n.raw(http.MethodGet, "/own/a", nil), n.raw(http.MethodHead, "/front/b", nil), n.raw(http.MethodGet, "/own/c", nil), n.plain(http.MethodGet, "/cache/own/a", nil),
	} {
		if r.header.Get("Content-Language") != language || r.header.Get("Expires") != expires {
			t.Errorf("got the headers %v", r.header)
		}
	}
	if h := n.raw(http.MethodGet, "/own/a", nil, "If-None-Match", "*").want(t, 304, "").header; h.Get("Expires") != expires {
		t.Errorf("a 304 has the headers %v", h)
	}
}
