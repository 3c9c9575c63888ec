package simulator

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the checker. It records every write that a client makes, and tests each
// value that a node stores or serves against that history.

const never = time.Duration(math.MaxInt64)

// history is what the clients have done, and what faults have destroyed.
type history struct {
	byKey        map[string]*keyHistory
	writes       int
	acknowledged int
	hits         int
	clientResets float64 // the chance for each attempt
	// partitioned is set from the start of a partition until the cluster has come to
	// rest, and every key has been written anew. In that time reads may be stale.
	partitioned bool
	down        int               // nodes that count against the promise's limit
	readOnly    bool              // clients' writes are lost on their way
	names       map[string]string // by ID
	detailed    bool
}

type keyHistory struct {
	writes []*write
	// lost is when a fault last took the only current copy, and evicted when eviction took any.
	lost          time.Duration
	evicted       []time.Duration
	toldPastOwner uint64 // the highest version that a past owner was told of
}

type writeKind uint8

const (
	putOp writeKind = iota
	appendOp
	deleteOp
)

// write is a client's write. Its value is a word of its own, so a value that has been
// appended to lists the writes that made it.
type write struct {
	kind    writeKind
	key     string
	value   string
	ifMatch uint64

	began, acked time.Duration
	visible      time.Duration // when a node first stored it
	version      uint64
	ended        bool
	maybeApplied bool // an attempt may have taken effect without saying so
	noMember     bool // the client gave up without an answer from a member
	err          error
}

func (op *write) String() string {
	return fmt.Sprintf("%s %s %q", [...]string{"put", "append", "delete"}[op.kind], op.key, strings.TrimSpace(op.value))
}

func (w *world) detail(format string, args ...any) {
	if w.detailed {
		w.say(format, args...)
	}
}

func (w *world) key(key string) *keyHistory {
	if w.byKey[key] == nil {
		w.byKey[key] = &keyHistory{lost: -1}
	}
	return w.byKey[key]
}

func (w *world) newWrite(kind writeKind, key string) *write {
	w.writes++
	return &write{kind: kind, key: key, value: fmt.Sprint(" v", w.writes), acked: never, visible: never}
}

func (w *world) begin(op *write) {
	op.began = w.now
	h := w.key(op.key)
	h.writes = append(h.writes, op)
	w.detail("%v begins", op)
}

func (w *world) end(op *write, written peer.Written, err error) {
	op.ended, op.err = true, err
	w.detail("%v ends: version %d, error %v", op, written.Version, err)
	if err != nil {
		if op.visible != never && !op.maybeApplied {
			w.violate("%v took effect, and was refused: %v", op, err)
		}
		return
	}
	op.acked, op.version = w.now, written.Version
	w.acknowledged++
	for _, other := range w.key(op.key).writes {
		if other != op && other.acked != never && op.ifMatch != 0 && other.ifMatch == op.ifMatch && !w.partitioned {
			w.violate("%v and %v both replaced version %d", other, op, op.ifMatch)
		}
	}
}

// last returns the write that made a value.
func (h *keyHistory) last(value []byte) *write {
	for _, op := range slices.Backward(h.writes) {
		if op.kind != deleteOp && strings.HasSuffix(string(value), op.value) {
			return op
		}
	}
	return nil
}

// stored is told of every value that a node stores.
func (w *world) stored(n *node, key string, d *wire.Descriptor) {
	w.detail("%s stores %s: %q, version %d", n.name, key, d.Tail, d.Version)
	op := w.key(key).last(d.Tail)
	words := strings.Fields(string(d.Tail))
	switch {
	case op == nil:
		w.violate("%s stores %q under %s, which nobody wrote", n.name, d.Tail, key)
	case op.ended && op.err != nil && !op.maybeApplied:
		w.violate("%v was refused, and takes effect: %v", op, op.err)
	case slices.Index(words, words[len(words)-1]) < len(words)-1 && !w.partitioned:
		w.violate("%v took effect twice: %q", op, d.Tail)
	default:
		w.checkBase(op, words)
		op.visible = min(op.visible, w.now)
	}
}

// checkBase finds an append that was made to a value which lacks an acknowledged append.
func (w *world) checkBase(op *write, words []string) {
	if op.kind != appendOp || len(words) < 2 || op.visible != never || w.partitioned {
		return
	}
	h := w.key(op.key)
	base := h.last([]byte(" " + words[len(words)-2]))
	for _, other := range h.writes {
		if other != base && other.acked < op.began && base.visible < other.began {
			w.violate("%v was made to the value of %v, after %v was acknowledged", op, base, other)
		}
	}
}

// checkRead finds a value that a write had replaced before the read began. That is so if
// the value was there before the write was sent, which also catches a value that has
// taken effect a second time, or if its version is the lower one.
func (w *world) checkRead(n *node, key string, began time.Duration, d *wire.Descriptor) {
	w.hits++
	h := w.key(key)
	got := h.last(d.Tail)
	for _, op := range h.writes {
		if w.partitioned || op == got || op.acked >= began {
			continue
		}
		if got.visible < op.began || (op.kind != deleteOp && d.Version < op.version) {
			w.violate("a read through %s gave the value of %v, after %v was acknowledged at %v", n.name, got, op, op.acked)
			return
		}
	}
}

// copyLost allows the key to miss from now on, unless a running owner has a copy that is as
// new.
func (w *world) copyLost(key string, version uint64) {
	point := wire.KeyPoint([]byte(key))
	survives := slices.ContainsFunc(w.nodes, func(n *node) bool {
		e := n.disk.entries[key]
		return e != nil && e.Version >= version && n.running() && n.Serves(point, e.Version, n.Now())
	})
	if !survives {
		w.key(key).lost = w.now
	}
}

// copiesDue returns how many copies of the key there must be, for the writes that were
// acknowledged by a time.
func (w *world) copiesDue(key string, by time.Duration, nodes int) int {
	h := w.key(key)
	var last *write // the acknowledged value that began last
	for _, op := range h.writes {
		if op.kind != deleteOp && op.acked < by && (last == nil || op.began > last.began) {
			last = op
		}
	}
	if last == nil || last.began <= h.lost {
		return 0
	}
	due := min(w.replicas, nodes)
	for _, op := range h.writes {
		switch refused := op.ended && op.err != nil && !op.maybeApplied; {
		case refused || op.acked < last.began || op == last:
		case op.kind == deleteOp:
			return 0
		case op.acked == never && op.visible == never && h.toldPastOwner > last.version:
			return 0 // it has voided the old value, and reached no owner
		case op.acked == never: // it may be on some owners only
			due = 1
		}
	}
	// Eviction is not repaired, and two of them can take a key's last copy in a handoff.
	switch evictions := len(slices.DeleteFunc(slices.Clone(h.evicted), func(at time.Duration) bool { return at < last.began })); {
	case evictions >= min(2, w.replicas), evictions == 1 && w.hintLimit < quietKeys: // a node whose hints overflow drops its copy
		return 0
	case evictions == 1:
		return 1
	}
	return due
}
