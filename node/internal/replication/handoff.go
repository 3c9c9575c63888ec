package replication

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// This file has the sending side of a handoff, which serves joins, drains and the repair
// after a failure alike. Each node walks its store once, and sends the owners that may lack
// an entry an Offer frame, which lists keys with their versions, and chunks. The receiver
// fetches what it lacks (copy.go) before it answers.
//
// A handoff only ever adds. A node that lacks a key may simply have evicted it, so a
// missing key is never read as a delete.

// handoffDue says which owners may lack something that this node has.
type handoffDue struct {
	all     bool                 // any owner may lack anything
	chunks  bool                 // any owner may lack a chunk
	members map[wire.NodeID]bool // these members may lack anything that they own
	rings   []*memberRing        // an owner may lack what it did not own on one of these
	serial  uint64               // rises with each change, so a walk can tell if more fell due
}

func (o *handoffDue) due() bool { return o.all || o.chunks || len(o.members)+len(o.rings) > 0 }

func (o *handoffDue) everything() { *o = handoffDue{all: true, serial: o.serial + 1} }

func (o *handoffDue) everyChunk() {
	o.chunks = true
	o.serial++
}

func (o *handoffDue) everythingTo(id wire.NodeID) {
	if o.members == nil {
		o.members = map[wire.NodeID]bool{}
	}
	o.members[id] = true
	o.serial++
}

func (o *handoffDue) ringChanged(old *memberRing) {
	o.serial++
	o.rings = append(o.rings, old)
	if len(o.rings) > maxPast {
		o.everything()
	}
}

func (o *handoffDue) mayLack(id wire.NodeID, point uint64, replicas int) bool {
	return o.all || o.members[id] || slices.ContainsFunc(o.rings, func(r *memberRing) bool { return !r.has(id, point, replicas) })
}

// HandOffTo starts a handoff of everything that a member owns. The caller has failed to
// send it a copy.
func (m *Machine) HandOffTo(id wire.NodeID) {
	m.post(func() {
		m.handoff.everythingTo(id)
		m.changed = true
	})
}

// HandOffAll starts a handoff of everything that this node has, to all owners. The caller
// has changed a pool's number of replicas.
func (m *Machine) HandOffAll() {
	m.post(func() {
		m.handoff.everything()
		m.changed = true
	})
}

// PendingHandoff estimates how many of the store's entries the handoff has yet to visit. It
// is 0 only if no handoff is due.
func (m *Machine) PendingHandoff(entries int64) int64 {
	if v := m.View(); v.handedOff || v.Alone() || !v.phase.live() {
		return 0
	}
	return max(entries-m.walked.Load(), 1)
}

// A batch is sent when it names this much.
const (
	batchKeyBytes   = 256 << 10
	batchChunkBytes = 32 << 20
)

// handoffWalk is the state of one handoff. It needs no lock: the store's walk has it while
// visit runs, and is suspended while the control plane sends a batch.
type handoffWalk struct {
	m       *Machine
	task    *task
	view    *View
	due     handoffDue
	batches map[wire.NodeID]*batch
}

type batch struct {
	peer.Offer
	keyBytes, chunkBytes int
}

// runHandoff is the task that gives the owners whatever m.handoff says that they may lack.
func (m *Machine) runHandoff(t *task, done func(error)) {
	o := &handoffWalk{m: m, task: t, view: m.View(), batches: map[wire.NodeID]*batch{}}
	finish := func(err error) {
		if err == nil && m.stillWanted(t) && m.handoff.serial == o.due.serial {
			m.handoff, m.changed = handoffDue{serial: o.due.serial}, true
		}
		m.walked.Store(0)
		done(err)
	}
	if o.view.Alone() {
		o.due.serial = m.handoff.serial
		finish(nil)
		return
	}
	// The repair after a failure waits for one more failure timeout, because most failed
	// nodes are only restarting. Every other handoff starts at once.
	urgent := func() bool {
		return t.cancelled.Load() || m.View().rebalancing() || m.handoff.all || len(m.handoff.members) > 0
	}
	m.when(urgent, m.cfg.FailureTimeout, func(bool) {
		o.due = m.handoff
		o.due.members = maps.Clone(o.due.members)
		o.awaitJoiners(func(err error) {
			if err != nil {
				finish(err)
				return
			}
			// A write that began under an earlier plan may not reach the new owners, so the
			// walk must not start before it is in the store.
			m.afterWrites(func() { o.walkAll(finish) })
		})
	})
}

// awaitJoiners sends each joining member an empty Offer, which it answers only after its
// purge. The purge may drop recent writes too, and a walk that began earlier could miss
// those.
func (o *handoffWalk) awaitJoiners(then func(error)) {
	for _, p := range o.view.peers {
		if p.State == wire.StateJoining {
			o.batches[p.ID] = &batch{Offer: peer.Offer{From: o.m.id}}
		}
	}
	o.send(slices.Sorted(maps.Keys(o.batches)), then)
}

func (o *handoffWalk) walkAll(then func(error)) {
	o.walk(WalkDescriptors, func(err error) {
		if err != nil {
			then(err)
			return
		}
		o.due.all = o.due.all || o.due.chunks
		o.walk(WalkChunks, then)
	})
}

func (o *handoffWalk) walk(w Walk, then func(error)) {
	o.m.store.Walk(w, o.visit, o.m.posting(func(err error) {
		if err != nil {
			then(err)
			return
		}
		o.send(slices.Sorted(maps.Keys(o.batches)), then)
	}))
}

// visit adds an entry to the batch of each owner that may lack it, and sends the full
// batches.
func (o *handoffWalk) visit(item *Item, next func(error)) {
	if o.task.cancelled.Load() {
		next(errCancelled)
		return
	}
	o.m.walked.Add(1)
	point := item.Chunk.ID.Point()
	if item.Key.Key != nil {
		point = wire.KeyPoint(item.Key.Key)
	}
	var full []wire.NodeID
	var buf [maxReplicas]wire.NodeID
	replicas := cmp.Or(item.Replicas, o.view.replicas)
	for _, id := range o.view.target.Owners(buf[:0], point, replicas) {
		if o.view.Peer(id) != nil && o.due.mayLack(id, point, replicas) && o.add(id, item) {
			full = append(full, id)
		}
	}
	if len(full) == 0 {
		next(nil)
		return
	}
	o.m.post(func() { o.send(full, next) })
}

// add puts an entry in a member's batch, and reports whether the batch is full.
func (o *handoffWalk) add(id wire.NodeID, item *Item) bool {
	b := o.batches[id]
	if b == nil {
		b = &batch{Offer: peer.Offer{From: o.m.id}}
		o.batches[id] = b
	}
	if k := item.Key; k.Key != nil {
		b.Keys = append(b.Keys, peer.OfferedKey{Key: bytes.Clone(k.Key), Version: k.Version})
		b.keyBytes += len(k.Key)
	} else {
		b.Chunks = append(b.Chunks, item.Chunk)
		b.keyBytes += len(item.Chunk.Pool)
		b.chunkBytes += int(item.Chunk.Size)
	}
	// With many members the batches are smaller, to bound their sum.
	share := max(o.view.Size()/8, 1)
	return len(b.Keys)+len(b.Chunks) >= peer.MaxOffered/share || b.keyBytes >= batchKeyBytes/share || b.chunkBytes >= batchChunkBytes
}

// send sends the members' batches, one after another.
func (o *handoffWalk) send(ids []wire.NodeID, then func(error)) {
	m := o.m
	switch {
	case len(ids) == 0:
		then(nil)
		return
	case !m.stillWanted(o.task):
		then(errCancelled)
		return
	}
	// The request uses the current view and not the walk's, because a member that turns
	// active changes the digest without changing the plan.
	v, offer := m.View(), &o.batches[ids[0]].Offer
	m.callAgreed(v, v.Peer(ids[0]), peer.TypeOffer, offer.Append(nil), m.offerTimeout(v, offer), func(_ []byte, err error) {
		switch {
		case err == nil:
			delete(o.batches, ids[0])
			o.send(ids[1:], then)
		case errors.Is(err, peer.CodeViewsDiffer), errors.Is(err, errReset):
			m.when(func() bool { return m.View() != v }, m.cfg.GossipInterval/4, func(bool) { o.send(ids, then) })
		default:
			then(err)
		}
	})
}

// offerTimeout returns how long the receiver may take to copy an Offer. It allows for all
// members sharing the receiver's repair rate.
func (m *Machine) offerTimeout(v *View, o *peer.Offer) time.Duration {
	bytes := len(o.Keys) * wire.BlockSize
	for _, chunk := range o.Chunks {
		bytes += int(chunk.Size)
	}
	return 2*m.cfg.RequestTimeout + time.Duration(float64(bytes*v.Size())/float64(m.cfg.RepairRate)*float64(time.Second))
}
