package store

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/elcache/elcache/wire"
)

// PutOptions holds the optional parts of a Put.
type PutOptions struct {
	TTL         time.Duration // 0 is never
	Mode        wire.WriteMode
	ContentType string
	Flags       uint32
	Metadata    *wire.Metadata // may be nil
}

// Put stores all of r under key and returns the value's version. If it fails,
// the earlier value stays, unless it is the disk that fails at the last step:
// the key may then have either value.
func (s *Store) Put(ctx context.Context, key []byte, r io.Reader, o PutOptions) (uint64, error) {
	if err := wire.CheckKey(key); err != nil {
		return 0, err
	}
	metadata := cmp.Or(o.Metadata, &wire.Metadata{})
	if err := cmp.Or(wire.CheckContentType([]byte(o.ContentType)), metadata.Check()); err != nil {
		return 0, err
	}
	k := s.Key(key)
	d, err := k.pool.Split(ctx, Upload{
		Body: r, Size: -1, Limit: k.pool.Capacity(o.Mode), Mode: o.Mode,
		Keep: func(st *Stage) error { return st.Store(ctx, o.Mode) },
	})
	if err != nil {
		return 0, err
	}
	sizes, err := k.pool.Commit(ctx, d.IDs, o.Mode)
	if err == nil {
		err = CheckChunks(d, sizes)
	}
	if err != nil {
		return 0, err
	}
	d.ContentType, d.Flags, d.Metadata = []byte(o.ContentType), o.Flags, metadata.Append(nil)
	if o.TTL != 0 {
		d.Expiry = s.opts.Now().Add(o.TTL).UnixMilli()
	}
	c, err := s.Apply(ctx, k, Change{Descriptor: d, Mode: o.Mode})
	return c.Version, err
}

// CheckChunks returns why d cannot be written, given the lengths that Commit
// found for its IDs, or nil.
func CheckChunks(d *wire.Descriptor, sizes []int32) error {
	for i, size := range sizes {
		switch id, want, _ := d.Chunk(d.First + i); {
		case size == 0:
			return wire.Errorf(wire.CodeTooLarge, "the value does not fit: its chunk %v was evicted or never stored", id)
		case int(size) != want:
			return wire.Errorf(wire.CodeBadRequest, "chunk %v has %d bytes, but its place in the value takes %d", id, size, want)
		}
	}
	return nil
}

// Get returns a reader of a range of key's value, or wire.CodeNotFound if the
// value or a chunk of the range is not there. Use its Stream for an io.Reader.
func (s *Store) Get(ctx context.Context, key []byte, span wire.Range) (*Reader, error) {
	if err := wire.CheckKey(key); err != nil {
		return nil, err
	}
	k := s.Key(append([]byte(nil), key...))
	e, err := s.Lookup(ctx, k, LookupOptions{Range: span})
	if err != nil {
		return nil, err
	}
	r := k.pool.NewReader(e, localSource{k, e.Version}, false)
	if err := r.Select(span); err != nil {
		return nil, err
	}
	if missing := r.Missing(); len(missing) > 0 {
		_ = r.Close() // it cannot fail
		return nil, errChunkGone(missing.At(0))
	}
	return r, nil
}

// Delete removes key's value from both tiers, and reports whether there was one.
func (s *Store) Delete(ctx context.Context, key []byte) (existed bool, err error) {
	if err := wire.CheckKey(key); err != nil {
		return false, err
	}
	c, err := s.Apply(ctx, s.Key(key), Change{})
	return c.Existed, err
}

// localSource is the Source of a store that stands alone.
type localSource struct {
	key     Key
	version uint64
}

func (l localSource) Describe(ctx context.Context, r wire.Range) (*wire.Descriptor, error) {
	e, err := l.key.pool.store.Lookup(ctx, l.key, LookupOptions{Range: r})
	if err == nil && e.Version != l.version {
		return nil, wire.Errorf(wire.CodeConflict, "the value was replaced while it was being read")
	}
	return e.Descriptor, err
}

func (localSource) Fetch(_ context.Context, n Need) (Fetched, error) {
	return Fetched{}, errChunkGone(n.ID)
}
