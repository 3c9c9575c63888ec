package stalecheck

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc64"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/elcache/elcache/wire"
)

// OriginPrefix must have a pool with origin_writes and a ttl that outlasts the run, if Config.S3 is set.
const OriginPrefix = "origin/"

// S3Node is a Node that serves S3's API, with s3.any_bucket and no tokens.
type S3Node interface{ S3Address() string }

// S3Endpoint goes through one node by S3. A key starts with its bucket.
type S3Endpoint struct{ web HTTPEndpoint }

func (d S3Endpoint) String() string { return "S3 at " + d.web.Address }

// Get implements Endpoint.
func (d S3Endpoint) Get(ctx context.Context, key string) ([]byte, uint64, error) {
	value, _, err := d.web.send(ctx, http.MethodGet, "/"+key, nil, wire.WriteDefault)
	return value, 0, err
}

// Put implements Endpoint. S3 has no write modes.
func (d S3Endpoint) Put(ctx context.Context, key string, value []byte, _ wire.WriteMode) (uint64, error) {
	_, _, err := d.web.send(ctx, http.MethodPut, "/"+key, value, wire.WriteDefault)
	return 0, err
}

// Delete implements Endpoint.
func (d S3Endpoint) Delete(ctx context.Context, key string) error {
	_, _, err := d.web.send(ctx, http.MethodDelete, "/"+key, nil, wire.WriteDefault)
	return err
}

// Bucket is an origin in memory that takes S3's plain reads, puts and deletes.
type Bucket struct {
	// Answering, if set, is called once a request has taken effect or has found its
	// answer, and before that is sent.
	Answering func(*http.Request)

	mu      sync.Mutex
	objects map[string][]byte
}

func (b *Bucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil || r.URL.Query().Has("list-type") {
		w.WriteHeader(http.StatusNotImplemented)
		return
	}
	data, found := b.apply(r, body)
	if b.Answering != nil {
		b.Answering(r)
	}
	switch {
	case r.Method == http.MethodDelete:
		w.WriteHeader(http.StatusNoContent)
	case !found:
		w.WriteHeader(http.StatusNotFound)
	default:
		w.Header().Set("ETag", fmt.Sprintf(`"%x-1"`, crc64.Checksum(data, crc64.MakeTable(crc64.ECMA))))
		if r.Method != http.MethodPut {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
		}
	}
}

func (b *Bucket) apply(r *http.Request, body []byte) (data []byte, found bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.objects == nil {
		b.objects = map[string][]byte{}
	}
	switch r.Method {
	case http.MethodPut:
		b.objects[r.URL.Path] = body
	case http.MethodDelete:
		delete(b.objects, r.URL.Path)
	}
	data, found = b.objects[r.URL.Path]
	return data, found
}
