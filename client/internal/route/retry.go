package route

import (
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"time"

	"github.com/elcache/elcache/client/transport"
	"github.com/elcache/elcache/wire"
)

// A refusal is the answer "unavailable". The node has then usually tried all that
// another node could, such as the origin, so the client soon gives up.
const (
	maxRefusals   = 6
	refusalWindow = 5 * time.Second
)

// step is what to do after a failed attempt.
type step uint8

const (
	giveUp step = iota
	tryNext
	renewView
)

// retry is the history of one request.
type retry struct {
	Request
	id           wire.WriteID // zero until the next attempt takes one
	refusals     int
	firstRefusal time.Time
	inDoubt      bool // some attempt may have been applied
}

// writeID returns the ID for an attempt that is made under v.
func (h *retry) writeID(v *view) wire.WriteID {
	if !h.Kind.hasID() {
		return wire.WriteID{}
	}
	if h.id.Nonce == 0 {
		h.id = wire.WriteID{Nonce: max(rand.Uint64(), 1), Clock: v.cluster.Clock}
	}
	h.id.Retry = h.inDoubt
	return h.id
}

// needsID reports whether only its ID keeps the write from being applied twice.
func (h *retry) needsID() bool { return h.Kind == Once && h.inDoubt }

// nextStep is the one place that decides whether a request is sent again.
func (h *retry) nextStep(link Link, err error) step {
	refusal, refused := errors.AsType[*wire.Error](err)
	switch {
	case refused && refusal.Code != wire.CodeUnavailable:
		if refusal.Reason == wire.ReasonInDoubt && h.Kind.changesValue() {
			h.inDoubt = true
		}
		return giveUp
	case link.Conn == nil || errors.Is(err, transport.ErrNotSent):
		return tryNext
	case refused:
		return h.nextStepAfterRefusal(link, refusal.Reason)
	}
	if !h.markInDoubt(link) {
		return giveUp
	}
	// A silent node may yet wake and apply a write, after newer ones. Only its ID,
	// or naming an incarnation which has ended, keeps a write safe from that.
	silent := errors.Is(err, os.ErrDeadlineExceeded) || (errors.Is(err, net.ErrClosed) && link.Incarnation == 0)
	if silent && h.Kind.changesValue() && !link.atMostOnce {
		return giveUp
	}
	return tryNext
}

// nextStepAfterRefusal is nextStep for the answer "unavailable".
func (h *retry) nextStepAfterRefusal(link Link, reason wire.Reason) step {
	switch reason {
	case wire.ReasonStaleIncarnation:
		return renewView
	case wire.ReasonStaleWriteID:
		if h.inDoubt {
			return giveUp // under a new ID, the write could be applied a second time
		}
		h.id = wire.WriteID{}
		return renewView
	case wire.ReasonNotApplied, wire.ReasonChunkLost:
	default:
		if !h.markInDoubt(link) {
			return giveUp
		}
	}
	h.refusals++
	if h.refusals == 1 {
		h.firstRefusal = time.Now()
	}
	if h.refusals == maxRefusals || time.Since(h.firstRefusal) > refusalWindow {
		return giveUp
	}
	return tryNext
}

// markInDoubt records that the attempt on link may have been applied, and reports
// whether the request may still be sent again.
func (h *retry) markInDoubt(link Link) bool {
	h.inDoubt = h.Kind.changesValue()
	return h.Kind != Once || link.atMostOnce
}
