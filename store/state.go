package store

import (
	"context"

	"github.com/elcache/elcache/store/internal/disk"
)

// State is a few small files that a program keeps beside the cache, within its
// disk budget. They last as long as the descriptors do: when a failing disk
// makes the store discard those, it discards these. Without a disk tier nothing
// is kept, and no call fails.
type State struct{ tier *disk.Tier }

// State returns the store's state files.
func (s *Store) State() State { return State{s.tier} }

// Limit returns how many bytes the files may hold together, or 0 without a disk.
func (s State) Limit() int64 {
	if s.tier == nil {
		return 0
	}
	return s.tier.StateBytes()
}

// Epoch rises each time that the files were discarded and can be saved again.
func (s State) Epoch() uint64 {
	if s.tier == nil {
		return 0
	}
	return s.tier.StateEpoch()
}

// Load returns a file's content, or nil if there is no such file.
func (s State) Load(name string) ([]byte, error) {
	if s.tier == nil {
		return nil, nil
	}
	return s.tier.LoadState(name)
}

// Save replaces a file, atomically and durably. Nil data removes it.
func (s State) Save(ctx context.Context, name string, data []byte) error {
	if s.tier == nil {
		return nil
	}
	return s.tier.SaveState(ctx, name, data)
}

// Append adds to a file. The data outlives a crash of the process at once, and
// a power cut after the sync delay.
func (s State) Append(ctx context.Context, name string, data []byte) error {
	if s.tier == nil {
		return nil
	}
	return s.tier.AppendState(ctx, name, data)
}
