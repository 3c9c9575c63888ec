package replication

import (
	"bytes"
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the one way in which the machine changes the store. Writes, a handoff's
// copies and purges all queue here by key, so none can overtake another while the disk is
// slow.

// change is one change to a key in this node's store. A key's changes are made one at
// a time, in the order in which they came.
type change struct {
	owner changeOwner
	key   *store.Key
	store.Change
	// If lookup is set, the key is read first, and owner.admit is given what was found.
	lookup *store.LookupOptions

	changed store.Changed
	receipt store.Receipt
	err     error

	next   *change
	serial uint64 // for barriers, once it is queued
}

// changeOwner is whoever wants a change: a write or an update.
type changeOwner interface {
	// admit is asked just before the store is changed. old is nil without a lookup, or
	// on a miss. An error ends the change.
	admit(old *wire.Descriptor, now time.Time) error
	// park says that the change has to wait, and that changeMade will follow. The
	// change's key and descriptor must stay valid until then.
	park(now time.Time)
	changeMade(now time.Time)
}

// apply makes a change, or queues it behind the key's earlier ones. It reports whether the
// change has ended. If not, the owner's changeMade is called when it has.
func (s *shard) apply(c *change, now time.Time) bool {
	point := c.key.Point()
	last := s.changes.Get(point)
	if last == nil {
		if s.start(c, now) {
			return true
		}
		s.changes.Set(point, c)
	} else {
		c.owner.park(now)
		for last.next != nil {
			last = last.next
		}
		last.next = c
	}
	c.serial = s.beginWriting()
	return false
}

// start reports whether the change has ended. If not, the store is at work on it.
func (s *shard) start(c *change, now time.Time) bool {
	if c.lookup == nil {
		return s.modify(c, nil, now)
	}
	e, err := s.m.store.TryLookup(*c.key, *c.lookup)
	if !errors.Is(err, ErrMustWait) {
		return s.modifyFound(c, e, err, now)
	}
	c.owner.park(now)
	s.m.store.Lookup(*c.key, *c.lookup, func(e store.Entry, err error) {
		s.resume(func(now time.Time) {
			if s.modifyFound(c, e, err, now) {
				s.finish(c, now)
			}
		})
	})
	return false
}

func (s *shard) modifyFound(c *change, e store.Entry, err error, now time.Time) bool {
	if err != nil && !errors.Is(err, wire.CodeNotFound) {
		c.err = err
		return true
	}
	return s.modify(c, e.Descriptor, now)
}

func (s *shard) modify(c *change, old *wire.Descriptor, now time.Time) bool {
	c.err = c.owner.admit(old, now)
	if c.err != nil {
		return true
	}
	if s.m.store.TryChange(c.key, &c.Change, now, &c.changed, &c.receipt) {
		return true
	}
	c.owner.park(now)
	s.m.store.Apply(*c.key, c.Change, func(changed store.Changed, err error) {
		s.resume(func(now time.Time) {
			c.changed, c.err = changed, err
			s.finish(c, now)
		})
	})
	return false
}

// finish ends a change that has parked, and starts those behind it.
func (s *shard) finish(c *change, now time.Time) {
	point := c.key.Point()
	for c != nil {
		// changeMade may reuse c, and may start another change to the key. A placeholder
		// heads the queue meanwhile, so that such a change goes to its end.
		head, serial := &change{next: c.next}, c.serial
		s.changes.Set(point, head)
		c.next = nil
		c.owner.changeMade(now)
		s.endWriting(serial)
		c = head.next
		if c == nil {
			s.changes.Delete(point)
			return
		}
		s.changes.Set(point, c)
		if !s.start(c, now) {
			return
		}
	}
}

// update is a change that depends on the descriptor that the node holds.
type update struct {
	change
	// decide fills the change in, and reports whether it is to be made.
	decide func(c *store.Change, old *wire.Descriptor, now time.Time) (bool, error)
	done   func(made bool, err error)
}

var errUnchanged = errors.New("there is nothing to change")

func (u *update) admit(old *wire.Descriptor, now time.Time) error {
	needed, err := u.decide(&u.Change, old, now)
	if err == nil && !needed {
		return errUnchanged
	}
	return err
}

func (u *update) park(time.Time) {}

func (u *update) changeMade(time.Time) {
	if errors.Is(u.err, errUnchanged) {
		u.done(false, nil)
	} else {
		u.done(u.err == nil, u.err)
	}
}

// update runs u on the key, whose bytes must stay valid until u.done is called. u.decide
// and u.done run under a shard's lock.
func (m *Machine) update(key []byte, lookup store.LookupOptions, u *update) {
	k := m.store.Key(key)
	u.owner, u.key, u.lookup = u, &k, &lookup
	s := m.shardOf(k.Point())
	s.resume(func(now time.Time) {
		if s.apply(&u.change, now) {
			u.changeMade(now)
		}
	})
}

// HeadOnly looks up a descriptor's head without its chunk IDs or tail, and does not count
// as a use of the key.
var HeadOnly = store.LookupOptions{Range: wire.Range{Offset: wire.MaxValue + 1}, NoPromote: true}

// wholeCold looks up a whole descriptor, and does not count as a use of the key.
var wholeCold = store.LookupOptions{Whole: true, NoPromote: true}

// RepairMode returns the write mode for a handoff's copies: the pool's own, but at most
// write-back, so that each copy does not wait for a sync.
func RepairMode(p *store.Pool) wire.WriteMode { return min(p.Mode(wire.WriteDefault), wire.WriteBack) }

// Learn records a chunk's ID in this node's descriptor of a value from an origin, once that
// chunk has been fetched. It needs no leader, because the origin's validator determines the
// ID and the version does not change. done must not call the machine.
func (m *Machine) Learn(f *peer.Fill, done func(error)) {
	u := &update{done: func(_ bool, err error) { done(err) }}
	u.decide = func(c *store.Change, d *wire.Descriptor, _ time.Time) (bool, error) {
		if d == nil || d.Chunked != f.Size || !bytes.Equal(d.Validator, f.Validator) || d.IDs.At(int(f.Index)) == f.ID {
			return false, nil
		}
		copy(d.IDs[f.Index*wire.IDSize:], f.ID[:])
		*c = store.Change{Descriptor: d, Version: d.Version, Mode: RepairMode(u.key.Pool()), KeepChunks: true}
		return true, nil
	}
	m.update(f.Key, wholeCold, u)
}
