package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

// eachObject works on 16 objects at a time.
func eachObject(t *testing.T, objects map[string][]byte, work func(key string, value []byte) error) {
	t.Helper()
	var group errgroup.Group
	group.SetLimit(16)
	for key, value := range objects {
		group.Go(func() error { return work(key, value) })
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
}

func (s *objectStore) fill(t *testing.T, objects map[string][]byte) {
	t.Helper()
	eachObject(t, objects, func(key string, value []byte) error {
		_, err := s.direct.PutObject(t.Context(), &s3.PutObjectInput{Bucket: new(privateBucket), Key: &key, Body: bytes.NewReader(value)})
		return err
	})
}

// read fails unless a range of an object, or all of it for "", is as wanted.
func (s *s3Service) read(t *testing.T, key, span string, want []byte) error {
	input := &s3.GetObjectInput{Bucket: new(privateBucket), Key: &key}
	if span != "" {
		input.Range = &span
	}
	out, err := s.s3.GetObject(t.Context(), input)
	if err != nil {
		return err
	}
	got, err := io.ReadAll(out.Body)
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("%s %s gave %d other bytes", key, span, len(got))
	}
	return errors.Join(err, out.Body.Close())
}

// The second pass comes after the ttl, as in a training run's next epoch, so it is the listing
// that keeps the objects fresh.
func TestS3SecondPassAsksTheOriginOnlyForListings(t *testing.T) {
	t.Parallel()
	store, objects := startObjectStore(t), map[string][]byte{"large": randomBytes(0, scaled(21, 300)*mib)}
	for i := range scaled(100, 10_000) {
		objects[fmt.Sprintf("samples/%d/%d", i%10, i)] = randomBytes(uint64(i), 1+i*977%(8*kib))
	}
	store.fill(t, objects)
	ttl := scaled(time.Hour, time.Minute)
	service := startS3Service(t, "http", store.pool(fmt.Sprintf("ttl = '%v'", ttl)))
	readAll := func() {
		t.Helper()
		eachObject(t, objects, func(key string, value []byte) error { return service.read(t, key, "", value) })
	}
	pass := func() {
		t.Helper()
		if names := s3Names(t, service.s3, privateBucket); len(names) != len(objects) {
			t.Fatalf("%d of %d objects are listed", len(names), len(objects))
		}
		readAll()
	}
	pass()
	if asked := store.others.Swap(0); asked < int64(len(objects)) {
		t.Fatalf("the first pass made only %d requests", asked)
	}
	outliveTTL := func() {
		if testrun.Long() {
			time.Sleep(ttl)
		}
	}
	outliveTTL()
	listings, began := store.listings.Load(), time.Now()
	pass()
	if asked := store.others.Load(); asked > 0 || store.listings.Load() == listings {
		t.Errorf("the second pass took %v, and made %d listings and %d other requests", time.Since(began), store.listings.Load()-listings, asked)
	}

	store.stop()
	outliveTTL()
	readAll()
	if _, err := service.s3.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: new(privateBucket)}); err == nil {
		t.Error("the bucket is listed without its origin")
	}
}

// A Parquet reader takes the size, the footer, and then one column of each row group.
func TestS3RangesCostTheOriginOnlyTheirChunks(t *testing.T) {
	t.Parallel()
	const groups, groupSize, columnAt, columnSize = 3, 16 * mib, 5 * mib, mib
	store, file := startObjectStore(t), randomBytes(1, groups*groupSize)
	store.fill(t, map[string][]byte{"table.parquet": file})
	service := startS3Service(t, "http", store.pool(""))
	_, err := service.s3.HeadObject(t.Context(), &s3.HeadObjectInput{Bucket: new(privateBucket), Key: new("table.parquet")})
	err = errors.Join(err, service.read(t, "table.parquet", "bytes=-65536", file[len(file)-65536:]))
	for at := columnAt; at < len(file); at += groupSize {
		err = errors.Join(err, service.read(t, "table.parquet", fmt.Sprintf("bytes=%d-%d", at, at+columnSize-1), file[at:at+columnSize]))
	}
	if sent := store.objectBytes.Load(); err != nil || sent < groups*columnSize || sent > (groups+1)*wire.ChunkSize {
		t.Errorf("the origin sent %d bytes for ranges in %d chunks; error %v", sent, groups+1, err)
	}
}

func TestS3NeverHidesAnOriginsTags(t *testing.T) {
	t.Parallel()
	store := startObjectStore(t)
	service := startS3Service(t, "http", store.pool(""))
	for key, tags := range map[string]string{"plain": "", "tagged": "team=vision"} {
		_, err := store.direct.PutObject(t.Context(), &s3.PutObjectInput{Bucket: new(privateBucket), Key: &key, Tagging: &tags})
		if err != nil {
			t.Fatal(err)
		}
	}
	for key, want := range map[string]string{"plain": "", "tagged": "NotImplemented", "absent": "NoSuchKey"} {
		_, err := service.s3.GetObjectTagging(t.Context(), &s3.GetObjectTaggingInput{Bucket: new(privateBucket), Key: &key})
		if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("the tags of %s give the error %v, want %q", key, err, want)
		}
	}
}

// The README's two lines are the whole set-up, given AWS's variables for a key and a store.
func TestReadmeS3Example(t *testing.T) {
	t.Parallel()
	need(t, "aws")
	store, d, address, home := startObjectStore(t), newDaemon(t), freeAddress(t), t.TempDir()
	weights := randomBytes(1, 9*mib)
	store.fill(t, map[string][]byte{"llama/weights": weights, "other": nil})
	example := mustMatch(t, "(?s)```shell\n(.*?)\n```", readFile(t, checkout, "README.md"))[0]
	serve, fetch, _ := strings.Cut(strings.ReplaceAll(example, "127.0.0.1:9000", address), "\n")
	if !strings.Contains(fetch, "--endpoint-url http://"+address+" ") {
		t.Fatalf("the example would reach a real store: %s", fetch)
	}
	env := append(daemonEnv(d), "AWS_ENDPOINT_URL_S3="+store.url, "AWS_ACCESS_KEY_ID="+originKey, "AWS_SECRET_ACCESS_KEY="+originSecret)
	args := strings.Fields(serve)
	args[0] = filepath.Join(binDir, args[0])
	serveWith(t, d, isolated(t, t.TempDir(), env, args...))
	work := filepath.Join(home, "work")
	if err := os.Mkdir(work, 0o700); err != nil {
		t.Fatal(err)
	}
	cmd := isolated(t, home, []string{"AWS_ACCESS_KEY_ID=any", "AWS_SECRET_ACCESS_KEY=thing"}, strings.Fields(fetch)...)
	cmd.Dir = work
	run(t, cmd)
	want, err := sumOf(io.NopCloser(bytes.NewReader(weights)))
	if got := sumsOf(t, work); err != nil || !maps.Equal(got, map[string]string{"weights": want}) {
		t.Errorf("the example fetched %q, %v", got, err)
	}
}
