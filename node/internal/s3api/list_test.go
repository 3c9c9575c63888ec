package s3api_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/elcache/elcache/node"
)

// listing is a whole listing that is fetched in pages.
type listing struct {
	prefix, delimiter, after string
	pageSize                 int32
	version2, encoded        bool
}

// expected returns the keys and common prefixes as S3's documentation defines them.
func (l listing) expected(keys []string) (names []string) {
	for _, key := range keys {
		rest, under := strings.CutPrefix(key, l.prefix)
		if folder, _, found := strings.Cut(rest, l.delimiter); found && l.delimiter != "" {
			key = l.prefix + folder + l.delimiter
		}
		if under && key > l.after {
			names = append(names, key)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// fetch asks the clients in turn for the pages.
func (l listing) fetch(t *testing.T, clients ...*s3.Client) (names []string) {
	t.Helper()
	var encoding types.EncodingType
	decode := aws.ToString
	if l.encoded {
		encoding = types.EncodingTypeUrl
		decode = func(name *string) string {
			plain, err := url.QueryUnescape(aws.ToString(name))
			must(t, err)
			return plain
		}
	}
	var token *string
	for i, marker, more := 0, l.after, true; more; i++ {
		var objects []types.Object
		var folders []types.CommonPrefix
		if client := clients[i%len(clients)]; l.version2 {
			out, err := client.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{
				Bucket: new(bucket), Prefix: &l.prefix, Delimiter: &l.delimiter, StartAfter: &l.after, MaxKeys: &l.pageSize, EncodingType: encoding, ContinuationToken: token,
			})
			must(t, err)
			objects, folders, token, more = out.Contents, out.CommonPrefixes, out.NextContinuationToken, *out.IsTruncated
			if int(*out.KeyCount) != len(objects)+len(folders) || decode(out.Prefix) != l.prefix || decode(out.StartAfter) != l.after {
				t.Fatalf("%+v: the page counts %d keys, under %q after %q", l, *out.KeyCount, *out.Prefix, decode(out.StartAfter))
			}
		} else {
			out, err := client.ListObjects(t.Context(), &s3.ListObjectsInput{
				Bucket: new(bucket), Prefix: &l.prefix, Delimiter: &l.delimiter, Marker: &marker, MaxKeys: &l.pageSize, EncodingType: encoding,
			})
			must(t, err)
			objects, folders, marker, more = out.Contents, out.CommonPrefixes, decode(out.NextMarker), *out.IsTruncated
		}
		start := len(names)
		for _, o := range objects {
			names = append(names, decode(o.Key))
		}
		for _, f := range folders {
			names = append(names, decode(f.Prefix))
		}
		slices.Sort(names[start:])
		if size := len(names) - start; size > int(l.pageSize) || (size == 0 && more) {
			t.Fatalf("%+v: a page has %d names", l, size)
		}
	}
	return names
}

func TestListingsAgreeWithAModel(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3, withTokens)
	r := rand.New(rand.NewPCG(1, 5))
	word := func(most int) (text string) {
		pieces := []string{"a", "b", "/", "/", " ", "+", "%", "é", "<", "\r"}
		for range r.IntN(most + 1) {
			text += pieces[r.IntN(len(pieces))]
		}
		return text
	}
	keys := oddKeys()
	for range 80 {
		keys = append(keys, word(4)+"a"+word(1))
	}
	for _, key := range keys {
		nodes[0].store("own/"+key, nil)
	}
	for _, beside := range []string{"own", "own/", "own.x/a", "own0"} {
		nodes[0].store(beside, nil)
	}
	for i := range 100 {
		l := listing{word(1), []string{"", "/", "a", "/a"}[r.IntN(4)], word(2), 1 + r.Int32N(30), i%2 == 0, i%4 < 2}
		if got, want := l.fetch(t, nodes[0].s3, nodes[1].s3, nodes[2].s3), l.expected(keys); !slices.Equal(got, want) {
			t.Fatalf("%#v\n got %q\nwant %q", l, got, want)
		}
	}
}

func TestAListedObjectIsAsItsHead(t *testing.T) {
	n := startNode(t)
	n.store("own/k", randomBytes(1, 100*kib))
	list, err := n.s3.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: new(bucket), MaxKeys: new(int32(5000))})
	must(t, err)
	head, err := n.s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: new(bucket), Key: new("k")})
	must(t, err)
	// A date moves to the end of its second once no other write can share that.
	if o := list.Contents[0]; *o.ETag != *head.ETag || *o.Size != 100*kib || head.LastModified.Sub(*o.LastModified).Abs().Seconds() > 1 || *list.MaxKeys != 1000 {
		t.Errorf("listed with %s, %d bytes and %v; its head has %s and %v", *o.ETag, *o.Size, o.LastModified, *head.ETag, head.LastModified)
	}
}

func TestListingRefusals(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.store("own/bell\a", nil)
	for _, query := range []string{
		"", "max-keys=-1", "max-keys=x", "list-type=3", "encoding-type=base64", "list-type=2&continuation-token=%25", "list-type=2&marker=a", "start-after=a",
	} {
		n.raw(http.MethodGet, "/own?"+query, nil).want(t, http.StatusBadRequest, "InvalidArgument")
	}
	for query, want := range map[string]string{"encoding-type=url": "<Key>bell%07</Key>", "max-keys=0": "<IsTruncated>false</IsTruncated></ListBucketResult>"} {
		if got := n.raw(http.MethodGet, "/own/?"+query, nil).body; !strings.Contains(string(got), want) {
			t.Errorf("?%s gave %s", query, got)
		}
	}
}

func bucketNames(t *testing.T, client *s3.Client) string {
	t.Helper()
	var names []string
	for pages := s3.NewListBucketsPaginator(client, &s3.ListBucketsInput{MaxBuckets: new(int32(2))}); pages.HasMorePages(); {
		page, err := pages.NextPage(t.Context())
		must(t, err)
		for _, b := range page.Buckets {
			names = append(names, *b.Name)
		}
	}
	return fmt.Sprint(names)
}

func TestBucketsArePools(t *testing.T) {
	for anyBucket, want := range map[bool]string{false: "[aaa own]", true: "[aaa deep loose own]"} {
		n := startNode(t, func(cfg *node.Config) {
			cfg.S3.AnyBucket = anyBucket
			cfg.Pools = append(cfg.Pools, node.PoolConfig{Prefix: "aaa/"}, node.PoolConfig{Prefix: "deep/er/"}, node.PoolConfig{Prefix: "open-ended"})
		})
		for _, key := range []string{"loose/k", "deep/er/k", "own/k", "no-slash", "Not A Bucket/k"} {
			n.store(key, nil)
		}
		if got := bucketNames(t, n.s3); got != want {
			t.Errorf("with any_bucket %v, the buckets are %s", anyBucket, got)
		}
		head, err := n.s3.HeadBucket(t.Context(), &s3.HeadBucketInput{Bucket: new("aaa")})
		must(t, err)
		location, err := n.s3.GetBucketLocation(t.Context(), &s3.GetBucketLocationInput{Bucket: new("aaa")})
		if err != nil || location.LocationConstraint != "" || *head.BucketRegion != "us-east-1" {
			t.Errorf("the bucket is in %s and %v, %v", *head.BucketRegion, location, err)
		}
		for _, path := range []string{"/loose/k", "/deep/er/k", "/loose", "/loose?location"} {
			if got := n.raw(http.MethodGet, path, nil); anyBucket {
				got.want(t, http.StatusOK, "")
			} else {
				got.want(t, http.StatusNotFound, "NoSuchBucket")
			}
		}
		if anyBucket {
			n.raw(http.MethodGet, "/Not%20A%20Bucket/k", nil).want(t, http.StatusBadRequest, "InvalidBucketName")
		}
	}
}
