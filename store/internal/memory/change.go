package memory

import (
	"bytes"

	"github.com/elcache/elcache/store/internal/disk"
	"github.com/elcache/elcache/store/internal/table"
	"github.com/elcache/elcache/wire"
)

// Status is how an attempt to add or change an entry ended.
type Status uint8

// The statuses.
const (
	Done       Status = iota
	Busy              // no room until dirty data is written or loads end
	TooLarge          // never room
	Declined          // a NoWait change needs the slow path
	Raced             // the watched key was written
	Superseded        // a newer version is there already
)

// Change is a put or a delete.
type Change struct {
	Descriptor *wire.Descriptor // whole; nil deletes
	// Version is the change's version, or 0 to take the next from Stamp.
	Version uint64
	Stamp   func(hash uint64, now int64) uint64
	Now     int64 // Unix nanoseconds
	Dirty   bool  // the disk is to get it
	// PinUntilFlush keeps the record in memory until Flush, which must follow.
	PinUntilFlush bool
	Unless        *Watch
	// NoWait declines whatever a caller on the event loop cannot finish.
	NoWait bool
}

// Outcome is what a Change did.
type Outcome struct {
	Version uint64
	Existed bool
	// OnDiskOnly says that the older version was not in memory.
	OnDiskOnly bool
	Ticket     disk.Ticket // to wait for before acknowledging
}

// Apply makes a change.
func (s *Shard) Apply(k Key, c *Change) (o Outcome, st Status) {
	s.mu.Lock()
	defer s.unlock()
	var old wire.Descriptor
	r, _ := s.find(&k, c.Now/1e6, &old, new(record))
	expired := r == 0 && old.Expiry != 0
	st = s.precheck(k, c, r != 0, &old)
	if st != Done {
		o.Version = old.Version
		if st == Superseded && len(s.tickets) > 0 {
			o.Ticket = s.tickets[k.Space] // the newer change may still be waiting for it
		}
		return o, st
	}
	o.Version = c.Version
	if o.Version == 0 {
		o.Version = c.Stamp(k.Hash, c.Now)
	}
	if c.Descriptor != nil {
		c.Descriptor.Version = o.Version
		st = s.put(k, c.Descriptor, c.Now/1e6, c.Dirty)
		if st != Done {
			return o, st
		}
		if c.PinUntilFlush {
			s.t.Node(s.t.Find(k.Hash)).Pins |= pinFlush
		}
	} else if gone, _ := s.resident(k.Hash); gone != 0 {
		s.remove(gone, Deleted)
	}
	if sp := s.space(k.Space); sp != nil {
		o.OnDiskOnly, o.Ticket = sp.Invalidate(k.Hash)
		s.tickets[k.Space] = max(s.tickets[k.Space], o.Ticket)
	}
	o.OnDiskOnly = o.OnDiskOnly && r == 0 && !expired
	o.Existed = r != 0 || o.OnDiskOnly
	if len(s.watches) > 0 {
		if w := s.watches[k.Hash]; w != nil {
			w.writes++
		}
	}
	return o, Done
}

// precheck returns Done if the change may go ahead, and else why not.
func (s *Shard) precheck(k Key, c *Change, found bool, old *wire.Descriptor) Status {
	switch {
	case c.Unless != nil && c.Unless.state.writes != c.Unless.writes:
		return Raced
	case found && c.Version != 0 && old.Version > c.Version:
		return Superseded
	case !c.NoWait:
		return Done
	case found && old.Chunked > 0, len(s.watches) > 0 && s.watches[k.Hash] != nil:
		return Declined
	case !found && c.Descriptor == nil:
		// The record may name chunks, which are to be cooled.
		if _, place := s.locate(k); place == OnDisk {
			return Declined
		}
	}
	return Done
}

// put stores d in place of whatever has k's hash.
func (s *Shard) put(k Key, d *wire.Descriptor, now int64, dirty bool) Status {
	var buf [96]byte
	head := d.AppendHead(buf[:0])
	need := layout(len(k.Bytes), len(head), len(d.IDs)+len(d.Tail), d.Expiry != 0)
	weight := need.weight()
	r, n := s.resident(k.Hash)
	if r != 0 && n.Flags&flagChunk != 0 { // two hashes collide
		s.remove(r, Evicted)
		r = 0
	}
	if s.Index.Active() {
		s.index(k, r)
	}
	replaces := r != 0
	wasDirty := replaces && n.Pins&pinDirty != 0
	switch {
	case !s.fits(need):
		return TooLarge
	case dirty && (!wasDirty || weight > n.Weight()) && !s.dirtyRoom(weight):
		return Busy
	case r == 0:
		r = s.admit(k.Hash, need)
	default:
		r = s.recycle(r, need)
	}
	if r == 0 {
		return Busy
	}
	n = s.t.Node(r)
	s.fill(r, k.Bytes, head, d, need)
	n.Flags &^= flagUsed | flagRefused
	if dirty {
		s.markDirty(n, k.Space)
	} else {
		s.markClean(n)
	}
	if dirty && replaces { // it may well change again, so it waits a sweep longer
		n.Flags |= flagRewritten
	}
	if d.Expiry != 0 {
		s.t.Schedule(r, seconds(d.Expiry+999), seconds(now))
	}
	return Done
}

// seconds converts Unix milliseconds for the timer wheel.
func seconds(ms int64) uint32 { return uint32(min(max(ms/1000, 0), 1<<32-1)) }

// recycle readies a record's entry for a new version, or returns 0 and leaves
// the old one if there is no room for now.
func (s *Shard) recycle(r table.Ref, need room) table.Ref {
	n := s.t.Node(r)
	has := s.roomOf(r)
	more := room{entry: need.shape != has.shape, shape: need.shape, blocks: max(need.blocks-has.blocks, 0)}
	if need.slot != has.slot {
		more.slot = need.slot
	}
	if more.entry || more.blocks > 0 || more.slot != 0 {
		hash := n.Hash
		n.Pins |= pinBusy
		ok := s.makeRoom(more)
		r, n = s.resident(hash)
		n.Pins &^= pinBusy
		if !ok {
			return 0
		}
	}
	s.report(r, Replaced)
	s.releaseBlocks(r)
	if more.entry {
		r = s.t.Reshape(r, need.shape)
	}
	s.reweigh(r, need.weight())
	s.policy.Hit(r)
	return r
}

func (s *Shard) reweigh(r table.Ref, weight int64) {
	n := s.t.Node(r)
	if weight == n.Weight() {
		return
	}
	if n.Pins&pinDirty != 0 {
		s.dirty += weight - n.Weight()
	}
	if n.Pins&pinTimed != 0 {
		s.timedPinWeight += weight - n.Weight()
	}
	s.t.Reweigh(r, weight)
}

// Promote adds d, which was read from the disk at loc for the given range, if
// there is room. It reports whether that record is still the current one.
func (s *Shard) Promote(k Key, d *wire.Descriptor, span wire.Range, loc disk.Loc, now int64) bool {
	s.mu.Lock()
	defer s.unlock()
	if at, place := s.locate(k); place != OnDisk || at != loc {
		return false
	}
	if r, _ := s.resident(k.Hash); r == 0 && s.put(k, d, now, false) == Done {
		s.continues(s.t.Find(k.Hash), d, span)
	}
	return true
}

// Demote removes k's record from memory if the disk has it or there is none, and
// reports whether memory is without it now.
func (s *Shard) Demote(k Key, now int64) bool {
	s.mu.Lock()
	defer s.unlock()
	r, _ := s.find(&k, now, new(wire.Descriptor), new(record))
	if r == 0 {
		return true
	}
	if _, place := s.locate(k); place != OnDisk && s.space(k.Space) != nil {
		return false
	}
	s.remove(r, Evicted)
	return true
}

// expireStep bounds the time that Expire holds the lock.
const expireStep = 512

// Expire removes some expired records, and reports whether more work is left.
// It calls chunks, with no lock held, for each of them that had any.
func (s *Shard) Expire(now int64, chunks func(key []byte, ids wire.IDs)) (more bool) {
	type value struct {
		key []byte
		ids wire.IDs
	}
	var large []value
	s.mu.Lock()
	for range expireStep {
		r, done := s.t.Due(seconds(now))
		more = !done
		if done {
			break
		}
		if r == 0 {
			continue
		}
		var d wire.Descriptor
		rec := s.recordAt(r)
		rec.decode(&d)
		if d.Chunked > 0 {
			large = append(large, value{bytes.Clone(rec.key), rec.appendTo(nil, s.Arena, 0, wire.Chunks(d.Chunked)*wire.IDSize)})
		}
		s.remove(r, Expired)
	}
	s.unlock()
	for _, v := range large {
		chunks(v.key, v.ids)
	}
	return more
}

// watched counts the writes to a key while it has watches.
type watched struct {
	watches int
	writes  uint64
}

// Watch notices writes to one key.
type Watch struct {
	shard  *Shard
	hash   uint64
	state  *watched
	writes uint64
}

// Watch starts a watch, which its caller must close.
func (s *Shard) Watch(hash uint64) *Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.watches[hash]
	if state == nil {
		state = new(watched)
		s.watches[hash] = state
	}
	state.watches++
	return &Watch{shard: s, hash: hash, state: state, writes: state.writes}
}

// Close ends the watch.
func (w *Watch) Close() {
	w.shard.mu.Lock()
	defer w.shard.mu.Unlock()
	w.state.watches--
	if w.state.watches == 0 {
		delete(w.shard.watches, w.hash)
	}
}
