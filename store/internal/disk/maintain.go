package disk

import (
	"context"
	"errors"
	"time"

	"github.com/elcache/elcache/store/internal/recordlog"
)

// choreTime is about how long one Maintain spends on each chore of a space.
const choreTime = 200 * time.Millisecond

// Maintain revives a degraded tier, notices a vanished directory, fits the volume,
// reclaims expired records and compacts the logs. Call it a few times a second, from one
// goroutine. Failures show in Health.
func (t *Tier) Maintain(ctx context.Context) {
	if t.whileUp() == nil {
		if err := t.fitVolume(ctx); err != nil {
			t.opts.Logger.Debug("the disk tier could not be fitted to its volume", "dir", t.opts.Dir, "error", err)
		}
	}
	if t.Health() != nil {
		t.tryRevival(ctx)
		return
	}
	if t.upkeep.run(ctx, t.checkPresence) != nil {
		return
	}
	for _, s := range t.spaces {
		if err := s.maintain(ctx); err != nil {
			t.opts.Logger.Debug("upkeep of the disk tier broke off", "dir", t.opts.Dir, "error", err)
		}
	}
}

func (s *Space) maintain(ctx context.Context) error {
	s.log.Rest()
	s.order.Tidy()
	return errors.Join(
		s.repeat(ctx, choreTime, s.expire),
		s.repeat(ctx, choreTime, s.compact),
		s.repeat(ctx, choreTime, s.log.Summarize),
		s.repeat(ctx, choreTime/10, s.chunks.Restamp),
		s.saveOrder(ctx, false),
	)
}

func (s *Space) expire() (more bool, err error) {
	var cool func(descriptor []byte)
	if s.chunks.Count() > 0 {
		cool = func(descriptor []byte) {
			for ids, i := chunksOf(descriptor), 0; i < ids.Len(); i++ {
				s.chunks.Cool(ids.At(i))
			}
		}
	}
	if more, err = s.log.Expire(s.tier.opts.Now().Unix(), cool); err != nil {
		return false, err
	}
	return more, s.flushOp()
}

// compact runs ahead of need only while it frees more than it copies.
func (s *Space) compact() (more bool, err error) {
	s.roomMu.Lock()
	defer s.roomMu.Unlock()
	if st := s.log.Stats(); !s.wasteful(st) || st.Garbage < st.Live && st.Records > 0 {
		return false, nil
	}
	return true, s.log.Retire(recordlog.Plan{KeepAll: true})
}
