package wire_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/elcache/elcache/wire"
)

// fuzz checks that a decoder refuses with a coded error, or accepts something
// whose encoding is stable from then on.
func fuzz[T any, P codec[T]](f *testing.F, samples func() []T, more ...func(*testing.T, P, []byte)) {
	for _, sample := range samples() {
		f.Add(P(&sample).Append(nil))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		var first, second T
		if err := P(&first).Parse(input); err != nil {
			if _, ok := errors.AsType[*wire.Error](err); !ok {
				t.Fatalf("an error without a code: %v", err)
			}
			return
		}
		encoded := P(&first).Append(nil)
		if err := P(&second).Parse(encoded); err != nil {
			t.Fatalf("%s does not decode once encoded: %v", fields(first), err)
		}
		if !bytes.Equal(P(&second).Append(nil), encoded) {
			t.Fatalf("%s became %s", fields(first), fields(second))
		}
		for _, check := range more {
			check(t, &first, input)
		}
	})
}

func FuzzHeader(f *testing.F)     { fuzz(f, headers) }
func FuzzError(f *testing.F)      { fuzz(f, errorFrames) }
func FuzzHello(f *testing.F)      { fuzz(f, hellos) }
func FuzzHelloReply(f *testing.F) { fuzz(f, helloReplies) }
func FuzzGet(f *testing.F)        { fuzz(f, gets) }
func FuzzGetReply(f *testing.F)   { fuzz(f, getReplies) }
func FuzzCheckReply(f *testing.F) { fuzz(f, checkReplies) }
func FuzzPut(f *testing.F)        { fuzz(f, puts) }
func FuzzPutReply(f *testing.F)   { fuzz(f, putReplies) }
func FuzzManifest(f *testing.F)   { fuzz(f, manifests) }
func FuzzDelete(f *testing.F)     { fuzz(f, deletes) }
func FuzzGetChunk(f *testing.F)   { fuzz(f, getChunks) }
func FuzzPutChunk(f *testing.F)   { fuzz(f, putChunks) }
func FuzzHasChunk(f *testing.F)   { fuzz(f, hasChunks) }
func FuzzListReply(f *testing.F)  { fuzz(f, listReplies) }
func FuzzMetadata(f *testing.F)   { fuzz(f, metadataSamples) }
func FuzzCluster(f *testing.F)    { fuzz(f, clusters) }

func FuzzKeys(f *testing.F)              { fuzz(f, keyRequests) }
func FuzzKeysReply(f *testing.F)         { fuzz(f, keyReplies) }
func FuzzDeletePrefix(f *testing.F)      { fuzz(f, prefixDeletes) }
func FuzzDeletePrefixReply(f *testing.F) { fuzz(f, prefixDeleteReplies) }

func FuzzDescriptor(f *testing.F) {
	fuzz(f, descriptors, func(t *testing.T, d *wire.Descriptor, input []byte) {
		var head wire.Descriptor
		if err := head.ParseHead(input); err != nil || head.Version != d.Version || head.Chunked != d.Chunked {
			t.Fatalf("the head of %s is %s, %v", fields(*d), fields(head), err)
		}
		for i := range d.IDs.Len() {
			if _, length, ok := d.Chunk(d.First + i); !ok || length <= 0 || length > wire.ChunkSize {
				t.Fatalf("chunk %d of %s has %d bytes", d.First+i, fields(*d), length)
			}
		}
	})
}
