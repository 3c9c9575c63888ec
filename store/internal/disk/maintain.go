package disk

import (
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/recordlog"
)

// taskTime is about how long one Maintain spends on each task of a space.
const taskTime = 200 * time.Millisecond

// Maintain does the background work. It recovers a degraded tier, notices a vanished
// directory, shrinks the tier to fit its volume, drops expired records and compacts the
// logs. Call it a few times a second, from one goroutine. Failures show in Health.
func (t *Tier) Maintain(ctx context.Context) {
	if t.errIfDown() == nil {
		if err := t.fitVolume(ctx); err != nil {
			t.opts.Logger.Debug("the disk tier could not be fitted to its volume", "dir", t.opts.Dir, "error", err)
		}
	}
	if t.Health() != nil {
		t.tryRecovery(ctx)
		return
	}
	if t.maintenance.run(ctx, t.checkPresence) != nil {
		return
	}
	for _, s := range t.spaces {
		if err := s.maintain(ctx); err != nil {
			t.opts.Logger.Debug("maintenance of the disk tier failed", "dir", t.opts.Dir, "error", err)
		}
	}
}

func (s *Space) maintain(ctx context.Context) error {
	s.log.FreeIdleBuffers()
	s.order.DropEndedPins()
	return errors.Join(
		s.repeat(ctx, taskTime, s.expire),
		s.repeat(ctx, taskTime, s.compact),
		s.repeat(ctx, taskTime, s.log.AddFooter),
		s.repeat(ctx, taskTime/10, s.chunks.UpdateModTimes),
		s.saveOrder(ctx, false),
	)
}

// expire drops some expired records, and makes their chunks the next to be evicted.
func (s *Space) expire() (more bool, err error) {
	var cool func(descriptor []byte)
	if s.chunks.Count() > 0 {
		cool = func(descriptor []byte) {
			for ids, i := chunksOf(descriptor), 0; i < ids.Len(); i++ {
				s.chunks.Cool(ids.At(i))
			}
		}
	}
	more, err = s.log.Expire(s.tier.opts.Now().Unix(), cool)
	if err != nil {
		return false, err
	}
	return more, s.flushOp()
}

// compact is a step of background compaction. Since no writer is waiting for the room, it
// runs only while it frees more than it copies.
func (s *Space) compact() (more bool, err error) {
	s.roomMu.Lock()
	defer s.roomMu.Unlock()
	if st := s.log.Stats(); !s.worthCompacting(st) || st.Garbage < st.Live && st.Records > 0 {
		return false, nil
	}
	return true, s.log.Retire(recordlog.Plan{KeepAll: true})
}
