// Package stalecheck looks for stale reads and wrong bytes in a cluster that it puts
// through a seeded schedule of faults. It lies under testdata so that the tests
// of nodes in one process and of real processes can both import it, while it is
// no part of the module's interface.
package stalecheck

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
)

// register is the history of one key. Its writers may overlap, so a write is
// outdated only by one that began after it was acknowledged, or has a higher
// version. A write that is never acknowledged may take effect at any time.
type register struct {
	key string
	pad []byte // values are cut from this

	mu      sync.Mutex
	clock   int
	writes  []*write
	minimum minimum
}

// minimum is what the acknowledged writes so far demand of a read that begins now.
type minimum struct {
	began   int    // of the one that began last
	version uint64 // the highest of a put
}

type write struct {
	serial, size int
	began, acked int // on the register's clock
}

const (
	stampSize = 8
	padSlack  = 1 << 16
	largest   = 4<<20 + 100<<10 // two chunks
)

func newPad(seed uint64) []byte {
	pad := make([]byte, largest+padSlack)
	r := rand.New(rand.NewPCG(seed, 0))
	for i := 0; i < len(pad); i += 8 {
		binary.BigEndian.PutUint64(pad[i:], r.Uint64())
	}
	return pad
}

// begin starts a put of size bytes, or a delete if size is 0.
func (r *register) begin(size int) *write {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clock++
	w := &write{serial: len(r.writes), size: size, began: r.clock}
	r.writes = append(r.writes, w)
	return w
}

// acknowledge ends a write. A delete has version 0.
func (r *register) acknowledge(w *write, version uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clock++
	w.acked = r.clock
	r.minimum = minimum{max(r.minimum.began, w.began), max(r.minimum.version, version)}
}

func (r *register) currentMinimum() minimum {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.minimum
}

// holdsSmallValue is for a key with one writer.
func (r *register) holdsSmallValue() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := r.writes[len(r.writes)-1]
	return last.acked != 0 && last.size > 0 && last.size < 1<<10
}

// value returns w's bytes: its serial number, and then bytes that differ from
// those of its neighbours in every block.
func (r *register) value(w *write) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(w.serial)), r.body(w)...)
}

func (r *register) body(w *write) []byte { return r.pad[w.serial%(padSlack/2):][:w.size-stampSize] }

// hasOrigin reports whether the key is written through to an origin. Then only S3 can write
// it, its versions have no order, and a miss says that the origin has no such object.
func (r *register) hasOrigin() bool { return strings.HasPrefix(r.key, OriginPrefix) }

// checkMiss returns what is wrong with a miss of a read that began at f, or nil.
func (r *register) checkMiss(least minimum) *Violation {
	r.mu.Lock()
	defer r.mu.Unlock()
	mayBeLast := func(w *write) bool { return w.size == 0 && (w.acked == 0 || w.acked >= least.began) }
	if !r.hasOrigin() || least.began == 0 || slices.ContainsFunc(r.writes, mayBeLast) {
		return nil
	}
	return &Violation{true, r.key + " was a miss, after a put to its origin was acknowledged"}
}

// Violation is a read that breaks a promise.
type Violation struct {
	Stale bool // else the bytes are wrong
	text  string
}

func (v *Violation) Error() string { return v.text }

// checkHit returns what is wrong with a read that began at f, or nil. version is 0
// if it is not known.
func (r *register) checkHit(least minimum, got []byte, version uint64) *Violation {
	r.mu.Lock()
	w := write{}
	if len(got) >= stampSize && binary.BigEndian.Uint64(got) < uint64(len(r.writes)) {
		w = *r.writes[binary.BigEndian.Uint64(got)]
	}
	r.mu.Unlock()
	switch {
	case w.size == 0 || !bytes.Equal(got[stampSize:], r.body(&w)):
		return &Violation{text: fmt.Sprintf("%s gave %d bytes that were never put there", r.key, len(got))}
	case w.acked != 0 && w.acked < least.began:
		return &Violation{true, fmt.Sprintf("%s gave write %d at version %d, after a later one was acknowledged", r.key, w.serial, version)}
	case version != 0 && version < least.version:
		return &Violation{true, fmt.Sprintf("%s gave write %d at version %d, after version %d was acknowledged", r.key, w.serial, version, least.version)}
	}
	return nil
}
