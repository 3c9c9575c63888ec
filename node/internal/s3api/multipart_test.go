package s3api_test

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/node/internal/reserved"
	"github.com/elcache/elcache/wire"
)

// multipart is an upload in progress.
type multipart struct {
	t               *testing.T
	bucket, key, id *string
	algorithm       types.ChecksumAlgorithm
}

func (n *testNode) begin(key string, adjust ...func(*s3.CreateMultipartUploadInput)) *multipart {
	n.t.Helper()
	in := &s3.CreateMultipartUploadInput{Bucket: new(bucket), Key: &key}
	for _, change := range adjust {
		change(in)
	}
	out, err := n.s3.CreateMultipartUpload(n.t.Context(), in)
	must(n.t, err)
	return &multipart{n.t, out.Bucket, out.Key, out.UploadId, out.ChecksumAlgorithm}
}

func (m *multipart) tryPart(n *testNode, number int, data []byte) (types.CompletedPart, error) {
	in := &s3.UploadPartInput{Bucket: m.bucket, Key: m.key, UploadId: m.id, PartNumber: new(int32(number)), Body: bytes.NewReader(data), ChecksumAlgorithm: m.algorithm}
	out, err := n.s3.UploadPart(m.t.Context(), in)
	if err != nil {
		return types.CompletedPart{}, err
	}
	return types.CompletedPart{PartNumber: in.PartNumber, ETag: out.ETag, ChecksumCRC32: out.ChecksumCRC32, ChecksumSHA256: out.ChecksumSHA256}, nil
}

func (m *multipart) part(n *testNode, number int, data []byte) types.CompletedPart {
	m.t.Helper()
	p, err := m.tryPart(n, number, data)
	must(m.t, err)
	return p
}

// send uploads all parts at once, the last first, through the nodes in turn.
func (m *multipart) send(nodes []*testNode, pieces [][]byte) []types.CompletedPart {
	m.t.Helper()
	parts := make([]types.CompletedPart, len(pieces))
	var sending errgroup.Group
	sending.SetLimit(8)
	for i, data := range slices.Backward(pieces) {
		sending.Go(func() (err error) {
			parts[i], err = m.tryPart(nodes[i%len(nodes)], i+1, data)
			return err
		})
	}
	must(m.t, sending.Wait())
	return parts
}

func (m *multipart) completion(parts ...types.CompletedPart) *s3.CompleteMultipartUploadInput {
	return &s3.CompleteMultipartUploadInput{Bucket: m.bucket, Key: m.key, UploadId: m.id, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts}}
}

func (m *multipart) complete(n *testNode, parts ...types.CompletedPart) error {
	_, err := n.s3.CompleteMultipartUpload(m.t.Context(), m.completion(parts...))
	return err
}

func (m *multipart) listing() *s3.ListPartsInput {
	return &s3.ListPartsInput{Bucket: m.bucket, Key: m.key, UploadId: m.id}
}

func (m *multipart) abort(n *testNode) error {
	_, err := n.s3.AbortMultipartUpload(m.t.Context(), &s3.AbortMultipartUploadInput{Bucket: m.bucket, Key: m.key, UploadId: m.id})
	return err
}

func piecesOf(seed byte, sizes ...int) (pieces [][]byte) {
	for i, size := range sizes {
		pieces = append(pieces, randomBytes(seed+byte(i), size))
	}
	return pieces
}

func oneCopy(cfg *node.Config) { cfg.Pools[0].Replicas = 1 }

// fetchedFromPeers returns the bytes of chunks that the nodes have read from each other.
func fetchedFromPeers(nodes []*testNode) (total int) {
	for _, n := range nodes {
		_, rest, _ := strings.Cut(string(n.plain(http.MethodGet, "/metrics", nil).body), "\nelcache_peer_fetched_bytes_total ")
		text, _, _ := strings.Cut(rest, "\n")
		bytes, err := strconv.Atoi(text)
		must(n.t, err)
		total += bytes
	}
	return total
}

func TestMultipartThroughAllNodes(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, withTokens, oneCopy)
	for i, sizes := range [][]int{
		{8 * mib, 8 * mib, 4*mib + 1},
		{5 * mib, 7 * mib, 5*mib + 1, 0}, // the third starts with a chunk again
		{5 * mib, 100},
		{100},
		{0},
	} {
		key, pieces := fmt.Sprint("a b+%/", i), piecesOf(byte(10*i), sizes...)
		m := nodes[0].begin(key, func(in *s3.CreateMultipartUploadInput) {
			in.ContentType, in.Metadata = new("text/csv"), map[string]string{"mtime": "1.5"}
		})
		m.part(nodes[2], 1, []byte("replaced"))
		m.part(nodes[2], 10_000, []byte("left out"))
		parts := m.send(nodes, pieces)
		nodes[1].raw(http.MethodGet, "/own/"+url.PathEscape(key), nil).want(t, 403, "")
		before := fetchedFromPeers(nodes)
		out, err := nodes[1].s3.CompleteMultipartUpload(t.Context(), m.completion(parts...))
		must(t, err)
		if moved := fetchedFromPeers(nodes) - before; i == 0 && moved != 0 {
			t.Errorf("joining parts of whole chunks has moved %d bytes", moved)
		}
		sums := md5.New()
		for _, data := range pieces {
			sum := md5.Sum(data)
			sums.Write(sum[:])
		}
		head, err := nodes[2].s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: m.bucket, Key: &key})
		must(t, err)
		if want := fmt.Sprintf(`"%x-%d"`, sums.Sum(nil), len(sizes)); *out.ETag != want || *head.ETag != want || *out.Key != key || *head.ContentType != "text/csv" || head.Metadata["mtime"] != "1.5" {
			t.Errorf("%v: got the ETag %s and the head %+v, want %s", sizes, *out.ETag, head, want)
		}
		nodes[2].wantObject(key, bytes.Join(pieces, nil))

		// A client that has lost the answer gets it again, and that puts nothing.
		nodes[0].upload(key, []byte("newer"))
		again, err := nodes[0].s3.CompleteMultipartUpload(t.Context(), m.completion(parts...))
		if err != nil || *again.ETag != *out.ETag {
			t.Errorf("completing again: %+v, %v", again, err)
		}
		nodes[1].wantObject(key, []byte("newer"))
		_, err = m.tryPart(nodes[0], 1, nil)
		wantCode(t, err, "NoSuchUpload")
	}
}

// So many parts take the upload's log beyond a tail.
func TestListParts(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	m := nodes[0].begin("k", func(in *s3.CreateMultipartUploadInput) { in.ChecksumAlgorithm = "SHA256" })
	pieces := make([][]byte, 700)
	for i := range pieces {
		pieces[i] = fmt.Append(nil, i%7)
	}
	parts := m.send(nodes, pieces)
	var listed []types.Part
	pages := s3.NewListPartsPaginator(nodes[1].s3, m.listing(), func(o *s3.ListPartsPaginatorOptions) { o.Limit = 300 })
	for pages.HasMorePages() {
		page, err := pages.NextPage(t.Context())
		must(t, err)
		if len(page.Parts) > 300 {
			t.Fatalf("a page has %d parts", len(page.Parts))
		}
		listed = append(listed, page.Parts...)
	}
	same := func(l types.Part, p types.CompletedPart) bool {
		return *l.PartNumber == *p.PartNumber && *l.ETag == *p.ETag && *l.ChecksumSHA256 == *p.ChecksumSHA256 && *l.Size == 1
	}
	if !slices.EqualFunc(listed, parts, same) {
		t.Errorf("the %d parts listed are not the %d that were sent", len(listed), len(parts))
	}
	must(t, m.abort(nodes[2]))
	_, err := nodes[0].s3.ListParts(t.Context(), m.listing())
	wantCode(t, err, "NoSuchUpload")
	wantCode(t, m.complete(nodes[0], parts[0]), "NoSuchUpload")
	wantCode(t, m.abort(nodes[1]), "NoSuchUpload")
}

func TestRefusedCompletionLeavesTheUpload(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.upload("k", []byte("old"))
	m := n.begin("k")
	first, second := m.part(n, 1, []byte("first")), m.part(n, 2, []byte("second"))
	wantCode(t, m.complete(n), "MalformedXML")
	wantCode(t, m.complete(n, second, first), "InvalidPartOrder")
	wantCode(t, m.complete(n, first, second), "EntityTooSmall")
	wantCode(t, m.complete(n, types.CompletedPart{PartNumber: new(int32(3)), ETag: first.ETag}), "InvalidPart")
	wantCode(t, m.complete(n, types.CompletedPart{PartNumber: first.PartNumber, ETag: second.ETag}), "InvalidPart")
	wantCode(t, m.complete(n, types.CompletedPart{PartNumber: first.PartNumber, ETag: first.ETag, ChecksumCRC32: second.ChecksumCRC32}), "InvalidPart")
	for code, change := range map[string]func(*s3.CompleteMultipartUploadInput){
		"PreconditionFailed": func(in *s3.CompleteMultipartUploadInput) { in.IfNoneMatch = new("*") },
		"InvalidRequest":     func(in *s3.CompleteMultipartUploadInput) { in.MpuObjectSize = new(int64(1)) },
		"BadDigest":          func(in *s3.CompleteMultipartUploadInput) { in.ChecksumCRC32 = first.ChecksumCRC32 },
		"NoSuchUpload":       func(in *s3.CompleteMultipartUploadInput) { in.Key = new("other") },
	} {
		in := m.completion(second)
		change(in)
		_, err := n.s3.CompleteMultipartUpload(t.Context(), in)
		wantCode(t, err, code)
	}
	_, err := m.tryPart(n, 10_001, nil)
	wantCode(t, err, "InvalidArgument")
	n.wantObject("k", []byte("old"))
	must(t, m.complete(n, second))
	n.wantObject("k", []byte("second"))
}

func TestMultipartChecksums(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	pieces := piecesOf(1, 5*mib, 7)
	first, second := sha256.Sum256(pieces[0]), sha256.Sum256(pieces[1])
	composite := sha256.Sum256(append(first[:], second[:]...))
	m := n.begin("k", func(in *s3.CreateMultipartUploadInput) { in.ChecksumAlgorithm = "SHA256" })
	in := m.completion(m.send([]*testNode{n}, pieces)...)
	in.ChecksumSHA256 = new(base64.StdEncoding.EncodeToString(composite[:]) + "-2")
	out, err := n.s3.CompleteMultipartUpload(t.Context(), in)
	if err != nil || *out.ChecksumSHA256 != *in.ChecksumSHA256 || out.ChecksumType != "COMPOSITE" {
		t.Errorf("got %+v, %v", out, err)
	}

	m = n.begin("k", func(in *s3.CreateMultipartUploadInput) {
		in.ChecksumAlgorithm, in.ChecksumType = "CRC32", "FULL_OBJECT"
	})
	in = m.completion(m.send([]*testNode{n}, pieces)...)
	in.ChecksumCRC32 = new(base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(bytes.Join(pieces, nil)))))
	out, err = n.s3.CompleteMultipartUpload(t.Context(), in)
	if err != nil || *out.ChecksumCRC32 != *in.ChecksumCRC32 || out.ChecksumType != "FULL_OBJECT" {
		t.Errorf("got %+v, %v", out, err)
	}
	n.raw(http.MethodPost, "/own/k?uploads", nil, "x-amz-checksum-algorithm", "SHA1", "x-amz-checksum-type", "FULL_OBJECT").want(t, 400, "InvalidRequest")
}

func TestUploadExpires(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.S3.UploadTTL = time.Second })
	m := n.begin("k")
	eventually(t, "the upload expires", func() bool {
		_, err := n.s3.ListParts(t.Context(), m.listing())
		return err != nil
	})
	_, err := m.tryPart(n, 1, nil)
	wantCode(t, err, "NoSuchUpload")
}

func TestEvictedPart(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.Memory.Size = 32 * mib })
	m := n.begin("k")
	pieces := piecesOf(1, 8*mib, 1)
	first := m.part(n, 1, pieces[0])
	// A part is held for a minute. But the chunks of a value that was deleted are the first to go.
	n.upload("same", pieces[0])
	n.raw(http.MethodDelete, "/own/same", nil).want(t, 204, "")
	for i := range 3 {
		n.upload(fmt.Sprint(i), randomBytes(byte(9+i), 8*mib))
	}
	second := m.part(n, 2, pieces[1])
	err := m.complete(n, first, second)
	wantCode(t, err, "InvalidPart")
	if !strings.Contains(err.Error(), "part 1 has been evicted") {
		t.Errorf("the error does not name the cause: %v", err)
	}
	must(t, m.complete(n, m.part(n, 1, pieces[0]), second))
	n.wantObject("k", bytes.Join(pieces, nil))
}

// Parts that have to be cut anew give their room to the new chunks, but not those of zeros, which the object keeps.
func TestRecutNeedsRoomOnlyOnce(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.Memory.Size = 63 * mib })
	pieces := piecesOf(1, slices.Repeat([]int{5*mib + 1}, 10)...)
	clear(pieces[1])
	clear(pieces[2])
	m := n.begin("k")
	must(t, m.complete(n, m.send([]*testNode{n}, pieces)...))
	n.wantObject("k", bytes.Join(pieces, nil))
}

func TestUploadStateIsHidden(t *testing.T) {
	n := startNode(t)
	m := n.begin("dir/k")
	part := m.part(n, 1, []byte("part"))
	key := string(reserved.Key([]byte("own/dir/k"), *m.id))
	for _, method := range []string{http.MethodGet, http.MethodPut, http.MethodDelete} {
		n.raw(method, "/"+(&url.URL{Path: key}).EscapedPath(), nil).want(t, 400, "")
		n.plain(method, "/cache/"+url.PathEscape(key), nil).want(t, 400, "")
	}
	n.raw(http.MethodPut, "/own/copy", nil, "x-amz-copy-source", url.PathEscape(key)).want(t, 400, "")

	c, err := client.Dial(t.Context(), client.Config{Addresses: []string{n.Addr()}})
	must(t, err)
	defer func() { must(t, c.Close()) }()
	_, getErr := c.Get(t.Context(), key)
	_, statErr := c.Stat(t.Context(), key)
	_, putErr := c.Put(t.Context(), key, nil)
	_, largeErr := c.Put(t.Context(), key, make([]byte, mib))
	_, appendErr := c.Append(t.Context(), key, []byte("x"))
	_, deleteErr := c.Delete(t.Context(), key)
	for i, err := range []error{getErr, statErr, putErr, largeErr, appendErr, deleteErr} {
		if !errors.Is(err, wire.CodeBadRequest) {
			t.Errorf("request %d by ELCA: got %v", i, err)
		}
	}
	if entries, err := c.List(t.Context(), ""); err != nil || len(entries) > 0 {
		t.Errorf("ELCA lists %v, %v", entries, err)
	}
	if list := n.raw(http.MethodGet, "/own?delimiter=/", nil).want(t, 200, ""); bytes.Contains(list.body, []byte("dir")) {
		t.Errorf("S3 lists %s", list.body)
	}
	must(t, m.complete(n, part))
	n.wantObject("dir/k", []byte("part"))
}

func TestOversizedUploadIsRefusedAtItsPart(t *testing.T) {
	n := startNode(t, func(cfg *node.Config) { cfg.Limits.MaxValueSize = 11 * mib })
	pieces := piecesOf(1, 5*mib, 5*mib, mib)
	n.upload("source", pieces[0])
	m := n.begin("k")
	parts := m.send([]*testNode{n}, pieces[:2])
	_, err := m.tryPart(n, 3, randomBytes(9, mib+1))
	wantCode(t, err, "EntityTooLarge")
	n.raw(http.MethodPut, "/own/k?partNumber=3&uploadId="+*m.id, nil, "x-amz-copy-source", "own/source").want(t, 400, "EntityTooLarge")
	parts = append(parts, m.part(n, 3, pieces[2]))
	parts[1] = m.part(n, 2, pieces[1]) // a part that is sent again counts once
	must(t, m.complete(n, parts...))
	n.wantObject("k", bytes.Join(pieces, nil))
}
