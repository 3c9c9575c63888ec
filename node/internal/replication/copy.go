package replication

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// This file has the receiving side of a handoff (handoff.go): an owner gets an Offer, and
// copies the descriptors that it lacks.
//
// A copy races with writes. Suppose that the source sends version 1, the key is deleted,
// and then the copy arrives. The store keeps no tombstone, so it would take version 1 and
// the key would be back. The receiver prevents that in three steps:
//
//  1. It starts to watch the key.
//  2. It waits for the writes under way on all nodes (a barrier). Any write that reached it
//     before the watch has then reached the source too.
//  3. It asks for the descriptor, and stores it only if the watch has seen no write.

// copying is the state of copying the descriptors of one Offer.
type copying struct {
	m       *Machine
	view    *View
	from    *Peer
	keys    peer.Copy
	watches []watchHandle // one for each key
}

// answerOffer copies the descriptors and chunks of an Offer that this node lacks.
func (m *Machine) answerOffer(payload []byte, done func(error)) {
	var offer peer.Offer
	rest, err := m.checkDigest(payload)
	if err == nil {
		err = offer.Parse(rest)
	}
	if err != nil {
		done(err)
		return
	}
	// The copying waits until this node's purge is done, because a fence that is still up
	// would cover the new copies too.
	digest := m.View().digest
	decided := func() bool { return m.View().caughtUp || m.View().digest != digest }
	m.when(decided, m.cfg.RequestTimeout, func(bool) {
		v := m.View()
		c := &copying{m: m, view: v, from: v.Peer(offer.From)}
		if !v.caughtUp || v.digest != digest || c.from == nil {
			done(ErrRetry)
			return
		}
		c.run(offer.Keys, func(err error) {
			if errors.Is(err, errReset) { // the sender repeats this batch, and not its whole walk
				err = ErrRetry
			}
			if err != nil || len(offer.Chunks) == 0 {
				done(err)
				return
			}
			m.cfg.Network.CopyChunks(c.from, offer.Chunks, m.offerTimeout(v, &offer), m.posting(done))
		})
	})
}

// lookUpEach looks up count keys in turn, and passes each result to each, on the control
// plane. It stops early if each returns false, and calls then at the end.
func (m *Machine) lookUpEach(count int, key func(i int) []byte, o store.LookupOptions, each func(i int, e store.Entry, err error) bool, then func()) {
	var from func(i int)
	from = func(i int) {
		for ; i < count; i++ {
			k := m.store.Key(key(i))
			e, err := m.store.TryLookup(k, o)
			if errors.Is(err, ErrMustWait) {
				m.store.Lookup(k, o, func(e store.Entry, err error) {
					m.post(func() {
						if !each(i, e, err) {
							i = count
						}
						from(i + 1)
					})
				})
				return
			}
			if !each(i, e, err) {
				break
			}
		}
		then()
	}
	from(0)
}

// run picks the listed keys that this node lacks or has in an older version, watches them,
// and fetches them after a barrier.
func (c *copying) run(offered []peer.OfferedKey, then func(error)) {
	m := c.m
	lacks := func(i int, e store.Entry, err error) bool {
		o, point := offered[i], wire.KeyPoint(offered[i].Key)
		if (err != nil || e.Version < o.Version) && !c.view.latest.outdates(point, o.Version) {
			c.keys, c.watches = append(c.keys, o.Key), append(c.watches, m.watch(point))
		}
		return true
	}
	m.lookUpEach(len(offered), func(i int) []byte { return offered[i].Key }, HeadOnly, lacks, func() {
		if len(c.keys) == 0 {
			then(nil)
			return
		}
		watches := c.watches
		finish := func(err error) {
			for _, w := range watches {
				m.unwatch(w)
			}
			then(err)
		}
		m.barrier(c.view, func(err error) { c.fetch(err, finish) })
	})
}

// fetch asks the source for the remaining keys and installs as many as it sends, until none
// is left. err is the outcome of the step before.
func (c *copying) fetch(err error, then func(error)) {
	m := c.m
	if err != nil || len(c.keys) == 0 {
		then(err)
		return
	}
	m.call(c.from.link, peer.TypeCopy, c.keys.Append(nil), m.cfg.RequestTimeout, func(reply []byte, err error) {
		var copies []peer.Copied
		if err == nil {
			copies, err = peer.ParseCopied(reply, len(c.keys))
		}
		if err != nil {
			then(err)
			return
		}
		m.RepairedBytes.Add(uint64(len(reply)))
		c.install(copies, func(err error) {
			m.cfg.Network.Throttle(len(reply), func() { m.post(func() { c.fetch(err, then) }) })
		})
	})
}

// install stores copies, which belong to the first of c.keys, one after another.
func (c *copying) install(copies []peer.Copied, then func(error)) {
	m, v := c.m, c.view
	if len(copies) == 0 {
		then(nil)
		return
	}
	key, w, copied := c.keys[0], c.watches[0], copies[0]
	c.keys, c.watches = c.keys[1:], c.watches[1:]
	d := copied.Descriptor
	var returnedSource *wire.Member
	if copied.CurrentAtReturn {
		returnedSource = &c.from.Member
	}
	// A copy is skipped if it is known to be outdated. If the source no longer owns the
	// key, it cannot know that its copy is current, so this node must be able to prove
	// that.
	if d == nil || !v.Owns(w.point) || v.latest.outdates(w.point, d.Version) || m.deletedPrefixes.outdates(key, d.Version) ||
		(!copied.Current && !m.latest.Load().provesNewest(m.id, v.replicas, w.point, d.Version, returnedSource)) {
		c.install(copies[1:], then)
		return
	}
	u := new(update)
	u.decide = func(change *store.Change, old *wire.Descriptor, now time.Time) (bool, error) {
		if !m.shardOf(w.point).agrees(v.digest, now) {
			return false, ErrRetry
		}
		*change = store.Change{Descriptor: d, Version: d.Version, Mode: RepairMode(u.key.Pool()), KeepChunks: true}
		return !w.sawWrite() && (old == nil || old.Version < d.Version), nil
	}
	u.done = func(made bool, err error) {
		m.RepairedKeys.Add(uint64(peer.Flag(made)))
		m.post(func() {
			if err != nil && !errors.Is(err, wire.CodeTooLarge) {
				then(err)
			} else {
				c.install(copies[1:], then)
			}
		})
	}
	m.update(key, HeadOnly, u)
}

// copyBytes is the size at which the answer to a Copy is cut short.
const copyBytes = 512 << 10

// answerCopy is the source's side. It sends the descriptors that no hint or fence covers,
// and says of each whether it is sure to be current.
func (m *Machine) answerCopy(payload []byte, protocol0 bool, reply func([]byte, error)) {
	var keys peer.Copy
	if err := keys.Parse(payload); err != nil {
		reply(nil, err)
		return
	}
	v, left := m.View(), m.absentFrom
	if !v.phase.serving() {
		reply(nil, ErrRetry)
		return
	}
	var out []byte
	var failure error
	add := func(i int, e store.Entry, err error) bool {
		var copied peer.Copied
		if err == nil {
			point := wire.KeyPoint(keys[i])
			if s, _ := v.freshness(point, e.Version); s <= unowned {
				copied = peer.Copied{Current: s == current, Descriptor: e.Descriptor}
				copied.CurrentAtReturn = s == unowned && v.upgraded && v.phase == Joining && left.serving != nil && left.has(m.id, point, v.replicas)
			}
		} else if !errors.Is(err, wire.CodeNotFound) {
			failure = err
			return false
		}
		if protocol0 {
			copied.Descriptor = peer.WithoutMetadata(copied.Descriptor)
		}
		longer := copied.Append(out)
		if len(longer) > copyBytes && len(out) > 0 {
			return false
		}
		out = longer
		return true
	}
	m.lookUpEach(len(keys), func(i int) []byte { return keys[i] }, wholeCold, add, func() { reply(out, failure) })
}
