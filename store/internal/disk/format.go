package disk

import "context"

// The formats of a directory. It stays in the first until it needs the second, so
// that a node can go back to an earlier release for as long as that can read it all.
const (
	firstFormat = 1
	// metadataFormat allows descriptors with metadata. Nothing else differs.
	metadataFormat = 2
	newestFormat   = metadataFormat
)

// TakesMetadata reports whether Append may be given a descriptor with metadata. If
// not, the next Reserve makes it so.
func (s *Space) TakesMetadata() bool {
	t := s.tier
	if t.home.Load().raised.Load() {
		return true
	}
	t.raiseWanted.Store(true)
	return false
}

// raiseFormat syncs the new number before any record that needs it is written.
func (t *Tier) raiseFormat(ctx context.Context) error {
	h := t.home.Load()
	if !t.raiseWanted.Load() || h.raised.Load() {
		return nil
	}
	return t.io.run(ctx, func() error {
		if err := h.put(encodeIdentity(metadataFormat, t.opts.Hash, t.opts.Cluster), 0); err != nil {
			return err
		}
		if !h.raised.Swap(true) {
			t.opts.Logger.Info("the directory now has values with metadata, so releases that only read format 1 will refuse it", "dir", t.opts.Dir)
		}
		return nil
	})
}
