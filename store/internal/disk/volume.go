package disk

import (
	"context"
	"errors"
	"math/bits"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/wire"
)

// The volume may be smaller than the budget, and other programs may fill it at any time.
// The spaces then shrink in proportion, and grow back when there is room again.

// volume is the last measurement of the volume. Only Open and Maintain use it.
type volume struct {
	free     int64
	room     int64 // for all spaces
	reported int64 // the room that was last logged, or 0 if it was the whole budget
}

// freeToResume is the free room at which a full tier takes writes again.
func (o *Options) freeToResume() int64 { return o.reserveBytes() + min(o.totalSize()/8, 8<<20) }

func (s *Space) setRoom(n int64) {
	s.room.Store(n)
	s.epochShift.Store(int32(bits.Len64(uint64(n/64)) - 1))
}

// Withheld returns the part of the space's budget that the volume has no room for.
func (s *Space) Withheld() int64 { return s.diskLimit - s.room.Load() }

// measureVolume gives each space its room and its limit. It evicts nothing.
func (t *Tier) measureVolume() error {
	free, err := t.opts.FS.Free(t.opts.Dir)
	if err != nil {
		return err
	}
	var used, budget int64
	for _, s := range t.spaces {
		used, budget = used+s.Bytes(), budget+s.diskLimit
	}
	v, available := &t.volume, used+min(free, unlimited)
	margin := 2*t.opts.freeToResume() + min(available/64, 256<<20)
	room := min(max(available-margin, 1), budget)
	// A write in progress counts as used while the volume still has it as free, which
	// overstates the room. So a small rise is ignored.
	if v.room == 0 || room < v.room || room > v.room+margin || room == budget {
		v.room = room
	}
	v.free = free
	for _, s := range t.spaces {
		share := s.diskLimit
		if v.room < budget {
			share = int64(float64(share) * float64(v.room) / float64(budget))
		}
		s.setRoom(max(share, min(s.chunkNeed(wire.ChunkSize).disk, s.diskLimit)))
		s.limit(free / int64(2*len(t.spaces)))
	}
	t.reportVolume(budget)
	return nil
}

// overRoom reports whether the space must shrink, to leave its log the room that
// copies and tombstones need.
func (s *Space) overRoom() bool {
	room := s.room.Load()
	return room < s.diskLimit && s.account.Disk.Used() > room-s.log.Headroom()
}

// limit sets the space's disk limit to its room. A space that is over its room takes no new
// data, but may use up to free more bytes to copy records while it shrinks.
func (s *Space) limit(free int64) {
	limit, used := s.room.Load(), s.account.Disk.Used()
	if s.overRoom() {
		limit = min(max(limit, used+min(s.log.Headroom(), free)), s.diskLimit)
	}
	s.account.Disk.SetLimit(limit)
}

func (t *Tier) reportVolume(budget int64) {
	switch v := &t.volume; {
	case v.room == budget && v.reported != 0:
		v.reported = 0
		t.opts.Logger.Info("the volume has room for the whole disk tier again", "dir", t.opts.Dir)
	case v.room < budget && (v.reported == 0 || v.room < v.reported/2 || v.room/2 > v.reported):
		v.reported = v.room
		t.opts.Logger.Warn("the volume has less room than the disk tier's size, so the tier evicts to fit it",
			"dir", t.opts.Dir, "room", v.room, "size", t.opts.totalSize())
	}
}

// fitVolume evicts, for a bounded time, what the volume has no room for.
func (t *Tier) fitVolume(ctx context.Context) error {
	err := t.maintenance.run(ctx, func() error {
		if err := t.measureVolume(); !vfs.IsMissing(err) { // that is for checkPresence to find
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	free := t.volume.free / int64(2*len(t.spaces))
	for _, s := range t.spaces {
		if s.overRoom() {
			err = errors.Join(err, s.repeat(ctx, taskTime, func() (more bool, err error) { return s.shrink(free) }))
		}
	}
	return err
}

// shrink is a step towards the space's room.
func (s *Space) shrink(free int64) (more bool, err error) {
	defer s.limit(free)
	n := need{disk: s.account.Disk.Limit() - s.room.Load() + s.log.Headroom()}
	err = s.tier.retryWithReserve(func() error { return s.freeSome(&n) })
	if errors.Is(err, accounting.ErrNoRoom) {
		return false, nil
	}
	return s.overRoom(), err
}
