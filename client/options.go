package client

import (
	"math"
	"strings"
	"time"

	"github.com/elcache/elcache/wire"
)

// ReadOption changes a read.
type ReadOption func(*readOptions)

type readOptions struct {
	offset, length int64
	version        uint64
	noPromote      bool
}

// Range limits a read to length bytes from offset. A negative length means up
// to the end, and one that reaches past the end is cut to it.
func Range(offset, length int64) ReadOption {
	return func(o *readOptions) { o.offset, o.length = offset, length }
}

// AtVersion makes a read fail with ErrConflict if the value has another version.
func AtVersion(version uint64) ReadOption {
	return func(o *readOptions) { o.version = version }
}

// NoPromote keeps a read from warming what it touches, as suits a scan.
func NoPromote() ReadOption {
	return func(o *readOptions) { o.noPromote = true }
}

// newGet returns the request for a read. Its Length is a plain count: unlike
// on the wire, 0 means no bytes.
func newGet(key string, options []ReadOption) (wire.Get, error) {
	get := wire.Get{Key: []byte(key), Range: wire.Range{Length: wire.MaxValue}}
	if len(options) > 0 {
		o := readOptions{length: -1}
		for _, option := range options {
			option(&o)
		}
		if o.offset < 0 {
			return get, wire.Errorf(ErrBadRequest, "the range begins at the negative offset %d", o.offset)
		}
		get.Offset, get.Version, get.NoPromote = uint64(o.offset), o.version, o.noPromote
		if o.length >= 0 {
			get.Length = uint64(o.length)
		}
	}
	return get, wire.CheckKey(get.Key)
}

// WriteOption changes a write. On an append, the TTL, the flags and each header
// replace the value's own if they are given. Delete uses only Mode and the conditions.
type WriteOption func(*writeOptions)

type writeOptions struct {
	put      wire.Put
	ttl      time.Duration
	metadata wire.Metadata
}

// Forever is the TTL of a value that never expires, whatever its pool's TTL.
const Forever time.Duration = math.MaxInt64

// TTL makes a value expire after d, rounded up to seconds. 0 is the pool's TTL.
func TTL(d time.Duration) WriteOption {
	return func(o *writeOptions) { o.ttl = d }
}

// The modes of a write: when it reaches the disk.
const (
	WriteMemory  = wire.WriteMemory  // never
	WriteBack    = wire.WriteBack    // within the node's sync_delay
	WriteThrough = wire.WriteThrough // before the call returns
)

// Mode overrides the pool's write mode.
func Mode(mode wire.WriteMode) WriteOption {
	return func(o *writeOptions) { o.put.Mode = mode }
}

// ContentType sets the Content-Type that the value is served with over HTTP.
func ContentType(t string) WriteOption {
	return func(o *writeOptions) { o.put.ContentType = []byte(t) }
}

// ContentEncoding says how the bytes that are put are encoded, such as gzip. HTTP
// serves it as that header. The bytes are stored and read as they are.
func ContentEncoding(encoding string) WriteOption {
	return func(o *writeOptions) { o.metadata.ContentEncoding = encoding }
}

// ContentDisposition sets the Content-Disposition that the value is served with over HTTP.
func ContentDisposition(disposition string) WriteOption {
	return func(o *writeOptions) { o.metadata.ContentDisposition = disposition }
}

// CacheControl sets the Cache-Control that the value is served with over HTTP. It is
// for the readers' caches, and has no effect on the TTL.
func CacheControl(directives string) WriteOption {
	return func(o *writeOptions) { o.metadata.CacheControl = directives }
}

// Meta stores an entry of the caller's own with the value, under its name in lower case.
// All names and values together may take 2 KiB. If an append has any entry, its entries
// replace all of the value's.
func Meta(name, value string) WriteOption {
	return func(o *writeOptions) {
		if o.metadata.User == nil {
			o.metadata.User = map[string]string{}
		}
		o.metadata.User[strings.ToLower(name)] = value
	}
}

// Flags stores 32 bits of the caller's own with the value.
func Flags(flags uint32) WriteOption {
	return func(o *writeOptions) { o.put.Flags = flags }
}

// IfAbsent makes a write fail with ErrConflict if the key has a value.
func IfAbsent() WriteOption {
	return func(o *writeOptions) { o.put.IfNoneMatch = []uint64{wire.AnyVersion} }
}

// IfPresent makes a write fail with ErrConflict if the key has no value. It
// keeps an append from starting afresh after an eviction.
func IfPresent() WriteOption { return IfVersion(wire.AnyVersion) }

// IfVersion makes a write fail with ErrConflict unless the value has this version.
func IfVersion(version uint64) WriteOption {
	return func(o *writeOptions) { o.put.IfMatch = []uint64{version} }
}

// newPut returns the request for a write, without its data.
func newPut(key string, options []WriteOption) (wire.Put, error) {
	var put wire.Put
	if len(options) > 0 {
		var o writeOptions
		for _, option := range options {
			option(&o)
		}
		put = o.put
		switch {
		case put.Mode > wire.WriteThrough:
			return put, wire.Errorf(ErrBadRequest, "unknown write mode %d", put.Mode)
		case o.ttl < 0:
			return put, wire.Errorf(ErrBadRequest, "the TTL %v is negative", o.ttl)
		case o.ttl > 0:
			put.TTL = uint32(min((o.ttl-1)/time.Second+1, time.Duration(wire.TTLNever)))
		}
		if err := o.metadata.Check(); err != nil {
			return put, err
		}
		put.Metadata = o.metadata.Append(nil)
	}
	put.Key = []byte(key)
	if err := wire.CheckContentType(put.ContentType); err != nil {
		return put, err
	}
	return put, wire.CheckKey(put.Key)
}
