package store

import "sync/atomic"

// A version is a hybrid logical clock: the time since 2020 in steps of 250 ns,
// or one step more than the last version if that is later, and then a tag that
// no other node of the cluster has.
const (
	versionEpoch = 1577836800e9
	versionStep  = 250
	tagBits      = 10
)

// VersionTags is the number of distinct tags for SetVersionTag.
const VersionTags = 1 << tagBits

// versions gives out versions. They only have to rise for each key, so the counter is sharded by
// the key's hash and cores seldom contend for it.
type versions struct {
	floor  atomic.Uint64
	tag    atomic.Uint64
	shards [16]struct {
		last atomic.Uint64
		_    [56]byte // a cache line each
	}
}

func (v *versions) next(hash uint64, now int64) uint64 {
	shard := &v.shards[hash%uint64(len(v.shards))].last
	for {
		last := shard.Load()
		step := max(clockStep(now), max(last, v.floor.Load())>>tagBits+1)
		if version := step<<tagBits | v.tag.Load(); shard.CompareAndSwap(last, version) {
			return version
		}
	}
}

func clockStep(now int64) uint64 { return uint64(max(now-versionEpoch, 0) / versionStep) }

// NextVersion returns a version for k above every one given out or observed.
func (s *Store) NextVersion(k Key) uint64 {
	return s.versions.next(k.key.Hash, s.opts.Now().UnixNano())
}

// Observe keeps all later versions above one that was made elsewhere.
func (s *Store) Observe(version uint64) {
	for floor := &s.versions.floor; ; {
		if old := floor.Load(); old >= version || floor.CompareAndSwap(old, version) {
			return
		}
	}
}

// Clock returns a version at least as high as every one given out or observed.
func (s *Store) Clock() uint64 {
	high := max(s.versions.floor.Load(), clockStep(s.opts.Now().UnixNano())<<tagBits)
	for i := range s.versions.shards {
		high = max(high, s.versions.shards[i].last.Load())
	}
	return high
}

// SetVersionTag sets the low bits of later versions, so that stores with
// different tags never give out the same one.
func (s *Store) SetVersionTag(tag int) { s.versions.tag.Store(uint64(tag) % VersionTags) }
