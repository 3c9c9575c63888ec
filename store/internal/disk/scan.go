package disk

import (
	"bytes"
	"context"
	"errors"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// Scan visits at least once every record that is live throughout, even if it is
// rewritten meanwhile, with its descriptor cut off after the head. visit may block,
// and may keep its arguments.
func (s *Space) Scan(ctx context.Context, visit func(key, head []byte) error) error {
	for c := s.log.Walk(); !c.Done(); {
		records, err := s.nextHeads(ctx, c)
		if err != nil {
			return err
		}
		for _, r := range records {
			if _, live := s.log.Locate(r.Hash); !live {
				continue
			}
			if err := visit(r.Key, r.Descriptor); err != nil {
				return err
			}
		}
	}
	return nil
}

// nextHeads is a step of a scan. Only one runs at a time, which bounds the memory of scans:
// a single record can be megabytes long.
func (s *Space) nextHeads(ctx context.Context, c *recordlog.Cursor) ([]recordlog.Record, error) {
	defer s.deliverDrops()
	if err := s.tier.scanning.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.tier.scanning.Release(1)
	var records []recordlog.Record
	if err := s.tier.io.run(ctx, func() (err error) { records, err = s.log.Next(c); return err }); err != nil {
		return nil, err
	}
	for i, r := range records {
		if len(r.Descriptor) > wire.MaxDescriptorHead {
			records[i].Key, records[i].Descriptor = bytes.Clone(r.Key), bytes.Clone(r.Descriptor[:wire.MaxDescriptorHead])
		}
	}
	return records, nil
}

// SyncRemovals makes sure that no record which has ceased to be live is served again, even
// after a power cut.
func (s *Space) SyncRemovals(ctx context.Context) error {
	return s.do(ctx, func() error {
		s.log.TombstoneEvicted()
		if s.log.Stats().UnwrittenTombstones {
			return s.syncLog()
		}
		return s.log.Sync() // no flush, so that a full disk cannot fail the call over new records
	})
}

// VoidIfFaulty is for a caller that must remove outdated records, and whose Scan or
// SyncRemovals has failed with cause. If the disk is at fault, it makes sure that no record
// at all is served again, and returns nil. After an error the caller should try again.
func (s *Space) VoidIfFaulty(ctx context.Context, cause error) error {
	switch st := s.log.Stats(); {
	case !s.Down() && !vfs.IsFull(cause) && !errors.Is(cause, accounting.ErrNoRoom):
		return cause
	case st.Floor == st.Tail && st.Broken == nil:
		return nil
	}
	return s.tier.voidLogs(ctx, cause)
}
