package s3api_test

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

func tagOf(data []byte) string { return fmt.Sprintf(`"%x"`, md5.Sum(data)) }

func (n *testNode) wantObject(key string, want []byte) {
	n.t.Helper()
	if got := n.object(key); !bytes.Equal(got, want) {
		n.t.Fatalf("%s has %d bytes with the MD5 %s, want %d with %s", key, len(got), tagOf(got), len(want), tagOf(want))
	}
}

func putInput(key string, data []byte) *s3.PutObjectInput {
	return &s3.PutObjectInput{Bucket: new(bucket), Key: &key, Body: bytes.NewReader(data)}
}

func (n *testNode) upload(key string, data []byte) {
	n.t.Helper()
	_, err := n.s3.PutObject(n.t.Context(), putInput(key, data))
	must(n.t, err)
}

func allAlgorithms() []types.ChecksumAlgorithm {
	return []types.ChecksumAlgorithm{"CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"}
}

func TestPutObject(t *testing.T) {
	n := startNode(t, withTokens)
	for i, size := range []int{0, 1, 64 * kib, 64*kib + 1, 4*mib + 1} {
		key, data := fmt.Sprintf("a b+%%/é//%d", size), randomBytes(1, size)
		in := putInput(key, data)
		in.ChecksumAlgorithm, in.ACL, in.StorageClass = allAlgorithms()[i], "private", "STANDARD"
		in.ContentType, in.ContentEncoding, in.Metadata = new("text/csv"), new("br"), map[string]string{"mtime": "1.5"}
		out, err := n.s3.PutObject(t.Context(), in)
		must(t, err)
		head, err := n.s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: in.Bucket, Key: in.Key})
		must(t, err)
		if *out.ETag != tagOf(data) || *head.ETag != *out.ETag || *head.ContentType != "text/csv" || *head.ContentEncoding != "br" || head.Metadata["mtime"] != "1.5" {
			t.Errorf("%d bytes: the put gave the ETag %s, and the head is %+v", size, *out.ETag, head)
		}
		n.wantObject(key, data)
	}
	_, err := n.client(readToken).PutObject(t.Context(), putInput("k", nil))
	wantCode(t, err, "AccessDenied")
	in := putInput("k", nil)
	in.Metadata = map[string]string{"long": strings.Repeat("x", 3000)}
	_, err = n.s3.PutObject(t.Context(), in)
	wantCode(t, err, "MetadataTooLarge")
}

// trailed returns the body and headers of data in aws-chunked, with the CRC32 of "123456789".
func trailed(data string) (body []byte, headers []string) {
	return fmt.Appendf(nil, "%x\r\n%s\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n", len(data), data), []string{
		"Content-Encoding", "aws-chunked", "x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
		"x-amz-trailer", "x-amz-checksum-crc32", "x-amz-decoded-content-length", fmt.Sprint(len(data)),
	}
}

// refuseBadBodies checks that no body which fails a check replaces the object at path.
func refuseBadBodies(t *testing.T, n *testNode, path string) {
	body, headers := trailed("123456789")
	n.raw(http.MethodPut, path, body, headers...).want(t, 200, "")
	for _, size := range []int{0, 9, 4 * mib} {
		data := randomBytes(2, size)
		n.raw(http.MethodPut, path, data, "Content-MD5", "JfnnlDI7RTiF9RgfG2JNCw==").want(t, 400, "BadDigest")
		n.raw(http.MethodPut, path, data, "x-amz-checksum-crc32c", "4waSgw==").want(t, 400, "BadDigest")
		n.raw(http.MethodPut, path, data, "x-amz-content-sha256", strings.Repeat("0", 64)).want(t, 400, "XAmzContentSHA256Mismatch")
		if size > 0 {
			body, headers := trailed(string(data))
			n.raw(http.MethodPut, path, body, headers...).want(t, 400, "BadDigest")
		}
	}
	got := n.raw(http.MethodGet, path, nil).want(t, 200, "")
	if string(got.body) != "123456789" || got.header.Get("Content-Encoding") != "" {
		t.Errorf("got %.40q with the headers %v", got.body, got.header)
	}
}

func TestBadBodiesChangeNothing(t *testing.T) { refuseBadBodies(t, startNode(t), "/own/k") }

// The chunks' signatures build on the request's, which the SDK's signer makes here.
func TestSignedChunks(t *testing.T) {
	n := startNode(t, withTokens)
	keys, now := aws.Credentials{AccessKeyID: "anyone", SecretAccessKey: writeToken}, time.Now()
	send := func(signed, sent string) response {
		const form = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
		req, err := http.NewRequest(http.MethodPut, "http://"+n.S3Addr()+"/own/k", nil)
		must(t, err)
		req.Header.Set("x-amz-content-sha256", form)
		req.Header.Set("x-amz-decoded-content-length", fmt.Sprint(len(sent)))
		must(t, v4.NewSigner().SignHTTP(t.Context(), keys, req, form, "s3", "us-east-1", now))
		seed, err := v4.GetSignedRequestSignature(req)
		must(t, err)
		chain := v4.NewStreamSigner(keys, "s3", "us-east-1", seed)
		first, err := chain.GetSignature(t.Context(), nil, []byte(signed), now)
		must(t, err)
		last, err := chain.GetSignature(t.Context(), nil, nil, now)
		must(t, err)
		var headers []string
		for name, values := range req.Header {
			headers = append(headers, name, values[0])
		}
		body := fmt.Appendf(nil, "%x;chunk-signature=%x\r\n%s\r\n0;chunk-signature=%x\r\n\r\n", len(sent), first, sent, last)
		return n.raw(http.MethodPut, "/own/k", body, headers...)
	}
	send("good", "good").want(t, 200, "")
	send("good", "evil").want(t, 403, "SignatureDoesNotMatch")
	n.wantObject("k", []byte("good"))
}

func TestUploadNeedsLength(t *testing.T) {
	n := startNode(t)
	req, err := http.NewRequest(http.MethodPut, "http://"+n.S3Addr()+"/own/k", io.MultiReader(strings.NewReader("abc")))
	must(t, err)
	resp, err := n.web.Do(req)
	must(t, err)
	must(t, resp.Body.Close())
	if resp.StatusCode != http.StatusLengthRequired {
		t.Errorf("got %s", resp.Status)
	}
	// The JavaScript SDK presigns with the checksum of no bytes.
	n.raw(http.MethodPut, "/own/k?x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32&X-Amz-Signature=0&X-Amz-Algorithm=AWS4-HMAC-SHA256", []byte("abc")).want(t, 200, "")
}

func TestConditionalWrites(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	n := nodes[0]
	n.raw(http.MethodPut, "/own/k", nil, "If-Match", tagOf(nil)).want(t, 404, "NoSuchKey")
	// Of those who race with one condition, exactly one wins.
	for round := range 2 {
		var wins atomic.Int32
		var racers sync.WaitGroup
		var current *string
		if round > 0 {
			current = new(tagOf(n.object("k")))
		}
		for i := range 9 {
			in := putInput("k", fmt.Append(nil, round, i))
			in.IfMatch = current
			if current == nil {
				in.IfNoneMatch = new("*")
			}
			racers.Go(func() {
				if _, err := nodes[i%3].s3.PutObject(t.Context(), in); err == nil {
					wins.Add(1)
				} else if !strings.Contains(err.Error(), "PreconditionFailed") {
					t.Error(err)
				}
			})
		}
		racers.Wait()
		if wins.Load() != 1 {
			t.Fatalf("round %d has %d winners", round, wins.Load())
		}
	}
	// A value that came by HTTP has no MD5, and its tag works as well.
	n.plain(http.MethodPut, "/cache/own/k", []byte("plain")).want(t, 201, "")
	tag := n.raw(http.MethodHead, "/own/k", nil).header.Get("ETag")
	nodes[1].raw(http.MethodDelete, "/own/k", nil, "If-Match", tagOf([]byte("plain"))).want(t, 412, "PreconditionFailed")
	nodes[1].raw(http.MethodDelete, "/own/k", nil, "If-Match", tag).want(t, 204, "")
	nodes[2].raw(http.MethodGet, "/own/k", nil).want(t, 404, "NoSuchKey")
	nodes[2].raw(http.MethodDelete, "/own/k", nil).want(t, 204, "")
}

func TestUnsupportedWritesChangeNothing(t *testing.T) {
	n := startNode(t)
	n.upload("k", []byte("old"))
	for _, header := range [][]string{
		{"x-amz-acl", "public-read"}, {"x-amz-grant-read", "id=1"}, {"x-amz-tagging", "a=b"}, {"x-amz-storage-class", "GLACIER"},
		{"x-amz-server-side-encryption", "AES256"}, {"x-amz-server-side-encryption-customer-key", "a"}, {"x-amz-object-lock-mode", "COMPLIANCE"},
		{"x-amz-write-offset-bytes", "3"}, {"x-amz-checksum-sha512", "a"}, {"x-amz-copy-source-range", "bytes=0-1"},
		{"If-None-Match", `"a"`}, {"Content-Range", "bytes 0-2/9"},
	} {
		n.raw(http.MethodPut, "/own/k", []byte("new"), header...).want(t, 501, "NotImplemented")
		n.raw(http.MethodPost, "/own/k?uploads", nil, header...).want(t, 501, "NotImplemented")
	}
	for _, line := range []string{
		"PUT /own/k?acl", "PUT /own/k?tagging", "PUT /own/k?retention", "PUT /own/k?renameObject", "PUT /own/k?partNumber=1", "DELETE /own/k?tagging",
		"DELETE /own/k?versionId=1", "POST /own/k?restore", "POST /own/k", "PUT /own?lifecycle", "DELETE /own", "POST /own", "GET /own?uploads",
	} {
		method, path, _ := strings.Cut(line, " ")
		n.raw(method, path, nil).want(t, 501, "NotImplemented")
	}
	n.raw(http.MethodPut, "/own/k", nil, "x-amz-copy-source", "own/other?versionId=1").want(t, 501, "NotImplemented")
	n.raw(http.MethodPut, "/real/k", nil).want(t, 404, "NoSuchBucket")
	n.wantObject("k", []byte("old"))
}

func TestCreateBucket(t *testing.T) {
	n := startNode(t)
	_, err := n.s3.CreateBucket(t.Context(), &s3.CreateBucketInput{
		Bucket: new(bucket), ACL: "private", CreateBucketConfiguration: &types.CreateBucketConfiguration{LocationConstraint: "eu-west-1"},
	})
	must(t, err)
	_, err = n.s3.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new(bucket), ObjectLockEnabledForBucket: new(true)})
	wantCode(t, err, "NotImplemented")
	_, err = n.s3.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new("other")})
	wantCode(t, err, "NoSuchBucket")
}
