package store

import (
	"context"
	"slices"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/keyindex"
	"github.com/elcache/elcache/wire"
)

// Ascend calls visit, in byte order, for every key in r that has a value for the whole call, and
// also for some keys that have none. So visit must look the key up, and report whether it lists it.
// If it does, Ascend skips the keys that r groups under the same common prefix. An error from visit
// ends the walk, and is returned. whole is false if a disk that is down may have more keys.
//
// The first call scans the store to build an index of the keys. Calls that follow soon reuse it.
//
// Node only.
func (s *Store) Ascend(ctx context.Context, r wire.KeyRange, visit func(Key) (listed bool, err error)) (whole bool, err error) {
	wasDown := s.diskDown()
	if !wasDown && s.index.Partial() {
		s.index.Reset()
	}
	r.From = max(r.From, r.Prefix)
	cursor := s.index.Open(r, func(scan *keyindex.Scan) { s.background.Go(func() { s.fillIndex(scan) }) })
	err = s.ascend(ctx, cursor, &r, visit)
	cursor.Close(err != nil)
	return !wasDown && !s.diskDown() && !s.index.Partial(), err
}

func (s *Store) ascend(ctx context.Context, cursor *keyindex.Cursor, r *wire.KeyRange, visit func(Key) (bool, error)) error {
	for from := r.From; ; {
		key, err := cursor.Next(ctx, from)
		if err == nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			return unavailable("listing the keys", err)
		}
		if key == "" {
			return nil
		}
		k := s.Key([]byte(key))
		listed, err := visit(k)
		switch {
		case err != nil:
			return err
		case listed:
			from = r.After(key)
		default:
			k.shard().Unindex(k.key)
			from = key + "\x00"
		}
		if from == "" {
			return nil
		}
	}
}

func (s *Store) diskDown() bool { return slices.ContainsFunc(s.spaces, (*disk.Space).Down) }

// fillIndex includes expired values, since a write over one does not tell the index.
func (s *Store) fillIndex(scan *keyindex.Scan) {
	partial := false
	add := func(key []byte, _ *wire.Descriptor) error {
		scan.Add(key)
		return nil
	}
	err := s.scan(s.ctx, add, func(sp *disk.Space, err error) error {
		if !sp.Down() {
			return err
		}
		partial = true
		return nil
	})
	scan.End(partial, err)
}
