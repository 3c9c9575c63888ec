package simulator

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/node/internal/replication"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// disk is a node's descriptors and state files. As in the real store, a write voids the
// older version for good at once, but itself survives a crash only once it is flushed.
type disk struct {
	entries map[string]*entry
	files   map[string][]byte
}

type entry struct {
	wire.Descriptor
	flushed time.Duration
	cold    bool // not in memory
}

func (d *disk) keys() []string { return slices.Sorted(maps.Keys(d.entries)) }

func (n *node) wipe() {
	for _, key := range n.disk.keys() {
		n.lose(key)
	}
	if len(n.disk.files) > 0 {
		n.loseHints()
	}
	n.disk = disk{entries: map[string]*entry{}, files: map[string][]byte{}}
}

// loseHints is called when this node's hints can no longer be read. The nodes that are away
// may then have to drop their copies, so misses of those are allowed.
func (n *node) loseHints() {
	for _, away := range n.w.those(func(other *node) bool { return other != n && !other.active() }) {
		away.allowMisses()
	}
}

// allowMisses allows a miss of each of this node's keys that no running owner has.
func (n *node) allowMisses() {
	for _, key := range n.disk.keys() {
		n.w.copyLost(key, n.disk.entries[key].Version)
	}
}

// lose takes a copy away, as an eviction or a crash does.
func (n *node) lose(key string) {
	version := n.disk.entries[key].Version
	delete(n.disk.entries, key)
	n.w.copyLost(key, version)
}

func (p *process) later(do func()) {
	w := p.node.w
	d := w.upTo(2 * time.Millisecond)
	if w.chance(w.slowness) {
		d = w.upTo(200 * time.Millisecond)
	}
	w.after(d, p, do)
}

func (p *process) Key(key []byte) store.Key { return p.node.w.keys.Key(key) }

func (p *process) Clock() uint64 {
	return max(p.floor, uint64(p.wall().Sub(epoch)+24*time.Hour)/1000*store.VersionTags)
}

func (p *process) Observe(version uint64) { p.floor = max(p.floor, version) }

func (p *process) NextVersion(store.Key) uint64 {
	p.floor = (p.Clock()/store.VersionTags+1)*store.VersionTags + p.tag
	return p.floor
}

func (p *process) SetVersionTag(tag int) { p.tag = uint64(tag) }
func (p *process) Health() error         { return nil }
func (p *process) StateLimit() int64     { return 1 << 20 }
func (p *process) StateEpoch() uint64    { return 0 }

func (p *process) TryChange(k *store.Key, c *store.Change, _ time.Time, changed *store.Changed, _ *store.Receipt) bool {
	if p.node.w.chance(p.node.w.diskBound) {
		return false
	}
	*changed = p.apply(*k, *c)
	return true
}

func (p *process) Apply(k store.Key, c store.Change, done func(store.Changed, error)) {
	p.later(func() {
		changed := p.apply(k, c)
		p.later(func() { done(changed, nil) })
	})
}

func (p *process) apply(k store.Key, c store.Change) store.Changed {
	w, key := p.node.w, string(k.Bytes())
	old := p.node.disk.entries[key]
	p.Observe(c.Version)
	if old != nil && !old.cold && c.Version != 0 && old.Version > c.Version {
		return store.Changed{Version: old.Version, Existed: true}
	}
	if c.Descriptor == nil && c.KeepChunks {
		w.key(key).toldPastOwner = max(w.key(key).toldPastOwner, c.Version)
	}
	if c.Version == 0 {
		c.Version = p.NextVersion(k)
	}
	delete(p.node.disk.entries, key)
	// With two nodes down, an eviction is one fault more than the promise allows.
	if old != nil && c.Descriptor == nil && c.KeepChunks && w.down >= 2 && len(w.key(key).evicted) > 0 {
		w.copyLost(key, old.Version)
	}
	if d := c.Descriptor; d != nil {
		d.Version = c.Version
		p.node.disk.entries[key] = &entry{Descriptor: wire.Descriptor{Version: d.Version, Size: d.Size, Tail: bytes.Clone(d.Tail)}, flushed: w.now + w.upTo(time.Second)}
		w.stored(p.node, key, d)
	} else if old != nil {
		w.detail("%s drops %s", p.node.name, key)
	}
	return store.Changed{Version: c.Version, Existed: old != nil}
}

func (p *process) TryLookup(k store.Key, _ store.LookupOptions) (store.Entry, error) {
	if e := p.node.disk.entries[string(k.Bytes())]; e != nil && e.cold {
		return store.Entry{}, replication.ErrMustWait
	}
	return p.lookup(k)
}

func (p *process) Lookup(k store.Key, _ store.LookupOptions, done func(store.Entry, error)) {
	p.later(func() {
		e, err := p.lookup(k)
		p.later(func() { done(e, err) })
	})
}

func (p *process) lookup(k store.Key) (store.Entry, error) {
	e := p.node.disk.entries[string(k.Bytes())]
	if e == nil {
		return store.Entry{}, wire.CodeNotFound
	}
	return store.Entry{Descriptor: new(e.Descriptor)}, nil
}

// Walk shows the keys that were there when it began, as they are when their turn comes.
func (p *process) Walk(kind replication.Walk, visit func(*replication.Item, func(error)), done func(error)) {
	var keys []string
	if kind != replication.WalkChunks {
		keys = p.node.disk.keys()
	}
	var next func(error)
	next = func(err error) {
		p.node.w.after(p.node.w.upTo(time.Millisecond), p, func() {
			for len(keys) > 0 && p.node.disk.entries[keys[0]] == nil {
				keys = keys[1:]
			}
			if err != nil || len(keys) == 0 {
				done(err)
				return
			}
			key := keys[0]
			keys = keys[1:]
			visit(&replication.Item{Key: peer.OfferedKey{Key: []byte(key), Version: p.node.disk.entries[key].Version}}, next)
		})
	}
	next(nil)
}

func (p *process) SaveState(name string, data []byte, done func(error)) {
	p.later(func() {
		p.node.disk.files[name] = data
		done(nil)
	})
}

func (p *process) AppendState(name string, data []byte, done func(error)) {
	p.later(func() {
		p.node.disk.files[name] = slices.Concat(p.node.disk.files[name], data)
		done(nil)
	})
}

func (p *process) Label(*store.Key, *wire.Put, *wire.Descriptor, time.Time) {}

func (p *process) WriteTimeout(*peer.Write) time.Duration { return requestTimeout }

func (p *process) Decide(_ store.Key, w *peer.Write, current *wire.Descriptor, done func(replication.Decision)) {
	tail := slices.Concat(current.Tail, w.Descriptor.Tail)
	p.later(func() {
		done(replication.Decision{Write: true, Descriptor: &wire.Descriptor{Size: uint64(len(tail)), Tail: tail}})
	})
}

// Chunks are not simulated.

func (p *process) Cool(_ store.Key, _ wire.IDs, done func()) { p.later(done) }

func (p *process) CopyChunks(_ *replication.Peer, _ []peer.OfferedChunk, _ time.Duration, done func(error)) {
	p.FlushChunks(done)
}

func (p *process) FlushChunks(done func(error)) { p.later(func() { done(nil) }) }

func (p *process) Throttle(_ int, done func()) { p.later(done) }
