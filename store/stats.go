package store

import "github.com/elcache/elcache/store/internal/disk"

// Usage is what a store or one of its pools holds, in bytes and in entries:
// descriptors and chunks.
type Usage struct {
	MemoryUsed, MemorySize int64
	MemoryWithheld         int64 // of MemorySize, by Fit
	MemoryEntries          int64
	Dirty                  int64 // bytes that wait for the disk
	MemoryEvictions        uint64
	DiskUsed, DiskSize     int64
	DiskWithheld           int64 // of DiskSize, because the volume has less room
	DiskEntries            int64
}

// Stats describes a store now. The counters run from Open.
type Stats struct {
	Usage
	// Pools is by Pool.Index. A budget that pools share counts under index 0.
	Pools   []Usage
	Shards  int
	Direct  bool // chunk files use O_DIRECT
	IOUring bool // the disk is read through io_uring

	DiskRead, DiskWritten uint64 // bytes
	DiskEvictions         uint64
	DiskErrors            uint64
	Corruptions           uint64
	WritesRefused         uint64 // by the daily budget
	WritesFailed          uint64 // entries that the disk could not take
	UploadsAborted        uint64 // for stalling while others waited for their memory
}

// Stats returns the store's statistics.
func (s *Store) Stats() Stats {
	st := Stats{
		Pools: make([]Usage, len(s.pools)), Shards: len(s.partitions[0].shards),
		WritesRefused: s.flusher.writeBudget.refused.Load(), WritesFailed: s.flusher.unwritten.Load(), UploadsAborted: s.aborted.Load(),
	}
	for _, p := range s.pools {
		u := &st.Pools[p.index]
		if p.index == 0 || p.partition != s.partitions[0] {
			u.MemorySize, u.MemoryWithheld = p.partition.size, s.withheld(p.partition)
			for _, shard := range p.partition.shards {
				m := shard.Usage()
				u.add(Usage{MemoryUsed: m.Bytes, MemoryEntries: m.Entries, Dirty: m.Dirty, MemoryEvictions: m.Evictions})
			}
		}
		if sp := p.disk(); sp != nil && (p.index == 0 || p.space != 0) {
			u.DiskSize, u.DiskUsed, u.DiskEntries = p.diskSize, sp.Bytes(), int64(sp.Records()+sp.ChunkCount())
			u.DiskWithheld = sp.Withheld()
		}
		st.add(*u)
	}
	st.MemorySize, st.MemoryWithheld = s.opts.Memory, s.shrunkBy.Load()
	if s.tier != nil {
		c := s.tier.Counters()
		st.IOUring = s.tier.IOUring()
		st.Direct, st.DiskRead, st.DiskWritten = s.tier.Direct(), c.BytesRead, c.BytesWritten
		st.DiskEvictions, st.DiskErrors, st.Corruptions = c.Evictions, c.Errors, c.Corruptions
	}
	return st
}

func (u *Usage) add(v Usage) {
	u.MemoryUsed += v.MemoryUsed
	u.MemorySize += v.MemorySize
	u.MemoryEntries += v.MemoryEntries
	u.Dirty += v.Dirty
	u.MemoryEvictions += v.MemoryEvictions
	u.DiskUsed += v.DiskUsed
	u.DiskSize += v.DiskSize
	u.DiskWithheld += v.DiskWithheld
	u.DiskEntries += v.DiskEntries
}

// Health returns why the disk tier is degraded, or nil. Memory keeps serving
// meanwhile, and the tier returns by itself.
func (s *Store) Health() error {
	if s.tier == nil {
		return nil
	}
	return s.tier.Health()
}

// Report is the result of Check.
type Report struct {
	Records, Chunks int
	Bytes           int64
	Problems        []string // empty if all is well
}

// Check reads all of a directory that no store has open, and changes nothing.
func Check(dir string) (Report, error) {
	r, err := disk.Check(dir)
	return Report{Records: r.Records, Chunks: r.Chunks, Bytes: r.Bytes, Problems: r.Problems}, err
}
