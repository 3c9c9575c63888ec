package s3api_test

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/encoding/httpbinding"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/elcache/elcache/node"
	"github.com/elcache/elcache/node/testdata/testrun"
)

// Seeded sequences of calls must get the same answers straight from versitygw, through
// three nodes in front of it, and from a bucket of their own. ELCACHE_SEED repeats one.
func TestSequencesAgreeWithVersitygw(t *testing.T) {
	t.Parallel()
	g := startGateway(t)
	must(t, g.makeBucket("direct"))
	roomy := func(cfg *node.Config) { cfg.Disk.Dir, cfg.Disk.Size = t.TempDir(), 8<<30 } // nothing may be evicted
	var clients []*s3.Client
	for _, n := range startCluster(t, 3, withTokens, g.front, roomy) {
		clients = append(clients, n.s3)
	}
	seeds, steps := []uint64{1}, 300
	if testrun.Long() {
		seeds, steps = []uint64{rand.Uint64(), rand.Uint64(), rand.Uint64()}, 1000
	}
	if seed, ok := testrun.GivenSeed(); ok {
		seeds = []uint64{seed}
	}
	noise := randomBytes(1, 6*mib)
	for _, seed := range seeds {
		newSide := func(name string, clients ...*s3.Client) *side {
			s := &side{ctx: t.Context(), bucket: &name, clients: clients, random: rand.New(rand.NewPCG(seed, 0)), noise: noise, tags: map[string]string{}}
			_, err := s.deleteAll(sequenceKeys())
			must(t, err)
			return s
		}
		direct, through, own := newSide("direct", g.s3), newSide(fronted, clients...), newSide(bucket, clients...)
		succeeded := 0
		var history []string
		for step := range steps {
			want := direct.step()
			for _, s := range []*side{through, own} {
				got := s.step()
				// The cache's own ETags are no MD5s. Each side's are checked against its writes.
				if got != want || (s == through && !slices.Equal(s.seen, direct.seen)) {
					t.Log(strings.Join(history[max(0, len(history)-50):], "\n"))
					t.Fatalf("seed %d, step %d, in %s:\n got %s %s\nwant %s %s", seed, step, *s.bucket, got, s.seen, want, direct.seen)
				}
			}
			history = append(history, want)
			if !strings.Contains(want, failure) {
				succeeded++
			}
		}
		if succeeded < steps/2 {
			t.Errorf("seed %d: only %d of %d calls succeeded", seed, succeeded, steps)
		}
	}
}

// sequenceKeys has no key that is another's folder, since versitygw keeps them as files.
func sequenceKeys() []string {
	return []string{"a b", "a+b", "a%2Fb", "a-b", "d.e", "d/1", "d/2-x", "d/e/é", "d/e/f&<g>", "d0", "世/界?x=1#y", "z"}
}

// side is one bucket under test. All sides have the same seed, so they make the same calls.
type side struct {
	ctx     context.Context
	bucket  *string
	clients []*s3.Client
	turn    int
	random  *rand.Rand
	noise   []byte

	tags    map[string]string // that each key's last write has given
	uploads []*openUpload
	seen    []string // the ETags in this step's answers
	call    string   // this step's
}

type openUpload struct {
	key, id *string
	parts   [3]*string // their ETags
	aborted bool
}

const failure = " fails with "

func anyOf[T any](s *side, choices ...T) T { return choices[s.random.IntN(len(choices))] }

// maybe returns one of the choices once in so many times, and else nil.
func (s *side) maybe(times int, choices ...string) *string {
	if s.random.IntN(times) > 0 {
		return nil
	}
	return new(anyOf(s, choices...))
}

// client takes the nodes in turn.
func (s *side) client() *s3.Client {
	s.turn++
	return s.clients[s.turn%len(s.clients)]
}

func (s *side) key() *string { return new(anyOf(s, sequenceKeys()...)) }

func (s *side) bytes(sizes ...int) []byte { return s.noise[s.random.IntN(mib/2):][:anyOf(s, sizes...)] }

// condition returns the key's ETag or another, once in so many times, and records which.
func (s *side) condition(times int, name string, key *string) *string {
	choice := s.maybe(times, "current", "other")
	if choice == nil {
		return nil
	}
	s.describeCall(name + " " + *choice)
	if tag := s.tags[*key]; *choice == "current" && tag != "" {
		return &tag
	}
	return new(`"0123456789abcdef0123456789abcdef"`)
}

func (s *side) describeCall(what ...any) { s.call += fmt.Sprintln(what...) }

func (s *side) wrote(key, tag *string) {
	s.tags[*key], s.seen = *tag, append(s.seen, *tag)
}

// isCurrent reports whether tag is the one that the key's last write has given.
func (s *side) isCurrent(key, tag *string) bool {
	s.seen = append(s.seen, *tag)
	return s.tags[*key] == *tag
}

// step makes a call, and returns it with its answer.
func (s *side) step() string {
	s.call, s.seen = "", nil
	answer, err := anyOf(s, s.put, s.put, s.put, s.get, s.get, s.get, s.head, s.copy, s.remove, s.list, s.list, s.multipart, s.multipart, s.multipart)()
	call := strings.ReplaceAll(s.call, "\n", "; ")
	response, answered := errors.AsType[*smithyhttp.ResponseError](err)
	refusal, refused := errors.AsType[smithy.APIError](err)
	switch {
	case answered && refused:
		return fmt.Sprint(call, failure, response.HTTPStatusCode(), " ", refusal.ErrorCode())
	case err != nil:
		return fmt.Sprint(call, failure, err, " in ", *s.bucket)
	}
	return call + " gives " + answer
}

func (s *side) metadata() map[string]string {
	return anyOf(s, nil, map[string]string{"color": "red"}, map[string]string{"color": "a  b=c", "mtime": "1.5"})
}

func (s *side) put() (string, error) {
	data := s.bytes(0, 1, 1000, 1000, 64*kib, 64*kib+1, 300*kib)
	in := &s3.PutObjectInput{
		Bucket: s.bucket, Key: s.key(), Body: bytes.NewReader(data), Metadata: s.metadata(), ContentType: new(anyOf(s, "text/plain", "a/b; c=d")),
		CacheControl: s.maybe(4, "no-cache"), ContentDisposition: s.maybe(4, "inline"),
		ChecksumAlgorithm: anyOf[types.ChecksumAlgorithm](s, "CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"),
	}
	s.describeCall("put", *in.Key, len(data), in.ChecksumAlgorithm)
	switch s.random.IntN(8) {
	case 0:
		s.describeCall("if absent")
		in.IfNoneMatch = new("*")
	case 1:
		in.IfMatch = s.condition(1, "if", in.Key)
	case 2:
		s.describeCall("with a wrong MD5")
		in.ContentMD5 = new(base64.StdEncoding.EncodeToString(make([]byte, md5.Size)))
	}
	out, err := s.client().PutObject(s.ctx, in)
	if err != nil {
		return "", err
	}
	s.wrote(in.Key, out.ETag)
	return fmt.Sprint(aws.ToStringSlice([]*string{out.ChecksumCRC32, out.ChecksumCRC32C, out.ChecksumCRC64NVME, out.ChecksumSHA1, out.ChecksumSHA256})), nil
}

func (s *side) get() (string, error) {
	in := &s3.GetObjectInput{
		Bucket: s.bucket, Key: s.key(), ResponseContentType: s.maybe(8, "x/y"),
		Range: s.maybe(2, "bytes=0-0", "bytes=1-", "bytes=-10", "bytes=500-70000", "bytes=65535-65536", "bytes=299999-9999999"),
	}
	s.describeCall("get", *in.Key, aws.ToString(in.Range))
	in.IfMatch, in.IfNoneMatch = s.condition(5, "if", in.Key), s.condition(5, "unless", in.Key)
	out, err := s.client().GetObject(s.ctx, in)
	if err != nil {
		return "", err
	}
	data, err := io.ReadAll(out.Body)
	headers := aws.ToStringSlice([]*string{out.ContentRange, out.ContentType, out.CacheControl, out.ContentDisposition})
	return fmt.Sprintf("%d %x %q %v %t", len(data), md5.Sum(data), headers, out.Metadata, s.isCurrent(in.Key, out.ETag)), errors.Join(err, out.Body.Close())
}

func (s *side) head() (string, error) {
	in := &s3.HeadObjectInput{Bucket: s.bucket, Key: s.key()}
	s.describeCall("head", *in.Key)
	in.IfNoneMatch = s.condition(4, "unless", in.Key)
	out, err := s.client().HeadObject(s.ctx, in)
	if err != nil {
		return "", err
	}
	return fmt.Sprintln(*out.ContentLength, *out.ContentType, out.Metadata, out.LastModified != nil, s.isCurrent(in.Key, out.ETag)), nil
}

func (s *side) source(key *string) *string {
	return new(*s.bucket + "/" + httpbinding.EscapePath(*key, false))
}

func (s *side) copy() (string, error) {
	from := s.key()
	in := &s3.CopyObjectInput{Bucket: s.bucket, Key: s.key(), CopySource: s.source(from)}
	if s.random.IntN(2) == 0 {
		in.MetadataDirective, in.Metadata, in.ContentType = types.MetadataDirectiveReplace, s.metadata(), new("text/copy")
		in.CacheControl, in.ContentDisposition = new("private"), new("attachment") // in a copy to itself, versitygw would keep the old ones
	}
	s.describeCall("copy", *from, "to", *in.Key, in.MetadataDirective)
	in.CopySourceIfMatch = s.condition(4, "if", from)
	out, err := s.client().CopyObject(s.ctx, in)
	if err == nil {
		s.wrote(in.Key, out.CopyObjectResult.ETag)
	}
	return "", err
}

func (s *side) remove() (string, error) {
	if s.random.IntN(3) == 0 {
		return s.deleteAll([]string{*s.key(), "never"})
	}
	key := s.key()
	s.describeCall("delete", *key)
	_, err := s.client().DeleteObject(s.ctx, &s3.DeleteObjectInput{Bucket: s.bucket, Key: key})
	return "", err
}

func (s *side) deleteAll(keys []string) (string, error) {
	s.describeCall("delete", keys)
	in := &s3.DeleteObjectsInput{Bucket: s.bucket, Delete: &types.Delete{Quiet: new(s.random.IntN(2) == 0)}}
	for _, key := range keys {
		in.Delete.Objects = append(in.Delete.Objects, types.ObjectIdentifier{Key: &key})
	}
	out, err := s.client().DeleteObjects(s.ctx, in)
	if err != nil {
		return "", err
	}
	var deleted []string
	for _, d := range out.Deleted {
		deleted = append(deleted, *d.Key)
	}
	if *in.Delete.Quiet { // versitygw ignores it
		deleted = nil
	}
	return fmt.Sprint(deleted, len(out.Errors)), nil
}

// list follows a listing to its end. Where the pages break is each store's own affair.
func (s *side) list() (string, error) {
	prefix, delimiter, after := s.maybe(2, "a", "a ", "d", "d/", "d/e/", "世/", "none"), s.maybe(1, "", "/", "/", "-"), s.maybe(4, "a+", "a-b", "d.e", "d0")
	limit, first := new(anyOf[int32](s, 1, 2, 3, 1000)), s.random.IntN(2) == 0
	s.describeCall("list", aws.ToStringSlice([]*string{prefix, delimiter, after}), *limit, "by version 1:", first)
	var objects, prefixes []string
	var token *string
	for range len(sequenceKeys()) + 1 {
		page := new(s3.ListObjectsV2Output)
		var err error
		if first {
			var out *s3.ListObjectsOutput
			out, err = s.client().ListObjects(s.ctx, &s3.ListObjectsInput{Bucket: s.bucket, Prefix: prefix, Delimiter: delimiter, Marker: after, MaxKeys: limit})
			if err == nil {
				page.Contents, page.CommonPrefixes, page.IsTruncated, after = out.Contents, out.CommonPrefixes, out.IsTruncated, out.NextMarker
			}
		} else {
			page, err = s.client().ListObjectsV2(s.ctx, &s3.ListObjectsV2Input{
				Bucket: s.bucket, Prefix: prefix, Delimiter: delimiter, StartAfter: after, ContinuationToken: token, MaxKeys: limit,
			})
		}
		if err != nil || len(page.Contents)+len(page.CommonPrefixes) > int(*limit) {
			return "a page that is too long", err
		}
		for _, o := range page.Contents {
			objects = append(objects, fmt.Sprint(*o.Key, " ", *o.Size, s.isCurrent(o.Key, o.ETag)))
		}
		for _, p := range page.CommonPrefixes {
			prefixes = append(prefixes, *p.Prefix)
		}
		if !*page.IsTruncated {
			return fmt.Sprintf("%q %q", objects, prefixes), nil
		}
		token = page.NextContinuationToken
		if first && after == nil {
			after = page.Contents[len(page.Contents)-1].Key
		}
	}
	return "", errors.New("a listing without an end")
}

// multipart takes one of up to two uploads a step further. One that was aborted is used once more.
func (s *side) multipart() (string, error) {
	if len(s.uploads) == 0 || (len(s.uploads) == 1 && s.random.IntN(4) == 0) {
		in := &s3.CreateMultipartUploadInput{Bucket: s.bucket, Key: s.key(), Metadata: s.metadata(), ContentType: new("text/parts")}
		s.describeCall("begin an upload to", *in.Key)
		out, err := s.client().CreateMultipartUpload(s.ctx, in)
		if err != nil {
			return "", err
		}
		s.uploads = append(s.uploads, &openUpload{key: in.Key, id: out.UploadId})
		return fmt.Sprint(*out.Key, *out.Bucket == *s.bucket), nil
	}
	u := anyOf(s, s.uploads...)
	s.describeCall("in an upload to", *u.key)
	answer, err := anyOf(s, s.putPart, s.putPart, s.putPart, s.copyPart, s.listParts, s.complete, s.complete, s.abort)(u)
	if refusal, ok := errors.AsType[smithy.APIError](err); ok && refusal.ErrorCode() == "NoSuchUpload" {
		s.uploads = slices.DeleteFunc(s.uploads, func(other *openUpload) bool { return other == u })
	}
	return answer, err
}

func (s *side) putPart(u *openUpload) (string, error) {
	i, data := s.random.IntN(len(u.parts)), s.bytes(1, 100*kib, 5*mib+1)
	s.describeCall("put part", i+1, len(data))
	out, err := s.client().UploadPart(s.ctx, &s3.UploadPartInput{Bucket: s.bucket, Key: u.key, UploadId: u.id, PartNumber: new(int32(i + 1)), Body: bytes.NewReader(data)})
	if err == nil {
		u.parts[i], s.seen = out.ETag, append(s.seen, *out.ETag)
	}
	return "", err
}

func (s *side) copyPart(u *openUpload) (string, error) {
	i, from := s.random.IntN(len(u.parts)), s.key()
	in := &s3.UploadPartCopyInput{
		Bucket: s.bucket, Key: u.key, UploadId: u.id, PartNumber: new(int32(i + 1)), CopySource: s.source(from), CopySourceRange: s.maybe(2, "bytes=0-0", "bytes=10-900"),
	}
	s.describeCall("copy part", i+1, "from", *from, aws.ToString(in.CopySourceRange))
	out, err := s.client().UploadPartCopy(s.ctx, in)
	if err == nil {
		u.parts[i] = out.CopyPartResult.ETag
	}
	return "", err
}

func (s *side) listParts(u *openUpload) (string, error) {
	in := &s3.ListPartsInput{Bucket: s.bucket, Key: u.key, UploadId: u.id, MaxParts: new(anyOf[int32](s, 1, 1000)), PartNumberMarker: s.maybe(3, "1")}
	s.describeCall("list parts", *in.MaxParts, aws.ToString(in.PartNumberMarker))
	out, err := s.client().ListParts(s.ctx, in)
	if err != nil {
		return "", err
	}
	answer := fmt.Sprintln(*out.Key, *out.IsTruncated)
	for _, p := range out.Parts {
		answer += fmt.Sprintln(*p.PartNumber, *p.Size, aws.ToString(u.parts[*p.PartNumber-1]) == *p.ETag)
	}
	return answer, nil
}

func (s *side) complete(u *openUpload) (string, error) {
	if u.aborted { // versitygw reports a success if the key has any object
		return s.listParts(u)
	}
	var parts []types.CompletedPart
	for i, tag := range u.parts {
		if tag != nil && s.random.IntN(4) > 0 {
			s.describeCall("with part", i+1)
			parts = append(parts, types.CompletedPart{PartNumber: new(int32(i + 1)), ETag: tag})
		}
	}
	if len(parts) == 0 {
		parts = []types.CompletedPart{{PartNumber: new(int32(9)), ETag: new(`"0123456789abcdef0123456789abcdef"`)}}
	}
	s.describeCall("complete")
	out, err := s.client().CompleteMultipartUpload(s.ctx, &s3.CompleteMultipartUploadInput{
		Bucket: s.bucket, Key: u.key, UploadId: u.id, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
	})
	if err != nil {
		return "", err
	}
	s.wrote(u.key, out.ETag)
	// S3 leaves open what a second completion gets.
	s.uploads = slices.DeleteFunc(s.uploads, func(other *openUpload) bool { return other == u })
	return *out.Key, nil
}

func (s *side) abort(u *openUpload) (string, error) {
	s.describeCall("abort")
	u.aborted = true
	_, err := s.client().AbortMultipartUpload(s.ctx, &s3.AbortMultipartUploadInput{Bucket: s.bucket, Key: u.key, UploadId: u.id})
	return "", err
}
