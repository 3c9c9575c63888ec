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

// TakesMetadata reports whether Append may be given a descriptor with metadata. If not, it
// asks the next Reserve to upgrade the directory's format.
func (s *Space) TakesMetadata() bool {
	t := s.tier
	if t.dir.Load().upgraded.Load() {
		return true
	}
	t.upgradeWanted.Store(true)
	return false
}

// upgradeFormat syncs the new format number before any record that needs it is written. It
// first writes the new checksum, which has a place of its own, and then changes a single
// byte. So the marker is valid wherever a crash falls.
func (t *Tier) upgradeFormat(ctx context.Context) error {
	h := t.dir.Load()
	if !t.upgradeWanted.Load() || h.upgraded.Load() {
		return nil
	}
	return t.io.run(ctx, func() error {
		identity := encodeIdentity(metadataFormat, t.opts.Hash, t.opts.Cluster)
		if err := h.put(identity[len(identity)-4:], int64(len(identity))); err != nil {
			return err
		}
		if err := h.put([]byte{metadataFormat}, int64(len(markerMagic)+1)); err != nil {
			return err
		}
		if !h.upgraded.Swap(true) {
			t.opts.Logger.Info("the directory now has values with metadata, so releases that only read format 1 will refuse it", "dir", t.opts.Dir)
		}
		return nil
	})
}
