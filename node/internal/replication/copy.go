package replication

import (
	"errors"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// copying is the taking of one offer's descriptors. It must not bring back what a
// concurrent write has replaced or deleted. So it watches each key first: a write that
// reaches this node later trips the watch, and one that reached it earlier has, after
// a barrier, reached the source too.
type copying struct {
	m       *Machine
	view    *View
	from    *Peer
	keys    peer.Copy
	watches []watching // one for each key
}

// answerOffer copies what this node lacks of an offer.
func (m *Machine) answerOffer(payload []byte, done func(error)) {
	var offer peer.Offer
	rest, err := m.agree(payload)
	if err == nil {
		err = offer.Parse(rest)
	}
	if err != nil {
		done(err)
		return
	}
	// A fence that is still up would cover the copies too.
	digest := m.View().digest
	decided := func() bool { return m.View().clean || m.View().digest != digest }
	m.when(decided, m.cfg.RequestTimeout, func(bool) {
		v := m.View()
		c := &copying{m: m, view: v, from: v.Peer(offer.From)}
		if !v.clean || v.digest != digest || c.from == nil {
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

// lookUp calls each for one key after another, on the control plane, for as long as that
// returns true.
func (m *Machine) lookUp(count int, key func(i int) []byte, o store.LookupOptions, each func(i int, e store.Entry, err error) bool, then func()) {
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

func (c *copying) run(offered []peer.OfferedKey, then func(error)) {
	m := c.m
	lacks := func(i int, e store.Entry, err error) bool {
		o, point := offered[i], wire.KeyPoint(offered[i].Key)
		if (err != nil || e.Version < o.Version) && !c.view.latest.outdates(point, o.Version) {
			c.keys, c.watches = append(c.keys, o.Key), append(c.watches, m.watch(point))
		}
		return true
	}
	m.lookUp(len(offered), func(i int) []byte { return offered[i].Key }, HeadOnly, lacks, func() {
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

// fetch goes on with the keys that are left, unless the last step gave an error.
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

// install stores the copies of the first keys, one after another.
func (c *copying) install(copies []peer.Copied, then func(error)) {
	m, v := c.m, c.view
	if len(copies) == 0 {
		then(nil)
		return
	}
	key, w, copied := c.keys[0], c.watches[0], copies[0]
	c.keys, c.watches = c.keys[1:], c.watches[1:]
	d := copied.Descriptor
	var cameBack *wire.Member
	if copied.CurrentAtReturn {
		cameBack = &c.from.Member
	}
	if d == nil || !v.Owns(w.point) || v.latest.outdates(w.point, d.Version) || m.deletedPrefixes.outdates(key, d.Version) ||
		(!copied.Current && !m.latest.Load().vouches(m.id, v.replicas, w.point, d.Version, cameBack)) {
		c.install(copies[1:], then)
		return
	}
	u := new(update)
	u.decide = func(change *store.Change, old *wire.Descriptor, now time.Time) (bool, error) {
		if !m.shardOf(w.point).agrees(v.digest, now) {
			return false, ErrRetry
		}
		*change = store.Change{Descriptor: d, Version: d.Version, Mode: RepairMode(u.key.Pool()), KeepChunks: true}
		return !w.tripped() && (old == nil || old.Version < d.Version), nil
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

func (m *Machine) answerCopy(payload []byte, old bool, reply func([]byte, error)) {
	var keys peer.Copy
	if err := keys.Parse(payload); err != nil {
		reply(nil, err)
		return
	}
	v, left := m.View(), m.leftWith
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
			if s, _ := v.standing(point, e.Version); s <= unowned {
				copied = peer.Copied{Current: s == current, Descriptor: e.Descriptor}
				copied.CurrentAtReturn = s == unowned && v.upgraded && v.phase == Joining && left.serving != nil && left.has(m.id, point, v.replicas)
			}
		} else if !errors.Is(err, wire.CodeNotFound) {
			failure = err
			return false
		}
		if old {
			copied.Descriptor = peer.WithoutMetadata(copied.Descriptor)
		}
		longer := copied.Append(out)
		if len(longer) > copyBytes && len(out) > 0 {
			return false
		}
		out = longer
		return true
	}
	m.lookUp(len(keys), func(i int) []byte { return keys[i] }, wholeCold, add, func() { reply(out, failure) })
}
