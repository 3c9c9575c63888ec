package disk

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/elcache/elcache/store/internal/chunkdir"
	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/disk/order"
	"github.com/elcache/elcache/store/internal/recordlog"
	"github.com/elcache/elcache/store/internal/uring"
	"github.com/elcache/elcache/store/internal/vfs"
)

const (
	ioSlots     = 64
	urgentSlots = 16
	// openRegions is for all logs together. Opening a file costs more than reading a record.
	openRegions = 256
	unlimited   = math.MaxInt64 / 2
)

// Open locks the directory, recovers what is in it and trims it to the budgets.
// It refuses, and leaves untouched, a directory that is in use, is another
// cluster's or has a newer format.
//
// While records move between spaces, the indexes may take up to half as much
// again as their caps.
func Open(o Options) (*Tier, error) {
	t, err := open(o)
	if err != nil {
		return nil, fmt.Errorf("disk directory %s: %w", o.Dir, err)
	}
	return t, nil
}

func open(o Options) (_ *Tier, err error) {
	var ring *uring.Ring
	var whyNoRing error
	if o.FS == nil {
		ring, whyNoRing = uring.New()
		o.FS = vfs.OS{Ring: ring}
	}
	defer func() {
		if err != nil && ring != nil {
			ring.Close()
		}
	}()
	if err := o.normalize(); err != nil {
		return nil, err
	}
	h, err := lockOrCreateDir(&o)
	if err != nil {
		return nil, err
	}
	if whyNoRing != nil {
		o.Logger.Info("the disk is read by threads, since this system offers no io_uring", "reason", whyNoRing)
	}
	t := &Tier{opts: o, ring: ring, scanning: semaphore.NewWeighted(1)}
	t.dir.Store(h)
	t.opts.FS = vfs.Retrying(o.FS, func() { t.totals.Errors.Add(1) })
	t.state = stateFiles{fs: t.opts.FS, dir: o.path(stateName), room: o.stateRoom(), totals: &t.totals}
	t.io = t.newRunner(ioSlots, o.Timeout, t.errIfDown)
	t.maintenance = t.newRunner(1, o.Timeout, t.errIfClosed)
	// A failed write and the void mark that replaces it share one timeout.
	t.urgent = t.newRunner(urgentSlots, o.Timeout*3/4, t.errIfVoidOrHung)
	t.voiding = t.newRunner(1, o.Timeout/4, t.errIfClosed)
	if err := t.load(h); err != nil {
		t.closed.Store(true)
		return nil, errors.Join(err, t.release())
	}
	return t, nil
}

// load recovers the directory's content and trims it to the budgets.
func (t *Tier) load(h *lockedDir) error {
	o := &t.opts
	if err := o.makeDirs(); err != nil {
		return err
	}
	hot, err := t.takeHotFiles()
	if err != nil {
		return err
	}
	if h.void {
		if err := t.discardRecords(h); err != nil {
			return err
		}
	}
	if err := errors.Join(t.state.load(), t.probe()); err != nil {
		return err
	}
	inv, err := t.inventory()
	if err != nil {
		return err
	}
	if err := t.openSpaces(h, inv); err != nil {
		return err
	}
	t.restoreBorrowing()
	for i, s := range t.spaces {
		s.hot = hot[i]
		if err := t.retryWithReserve(s.trim); err != nil {
			return err
		}
		s.account.Reporting = o.OnDrop != nil
	}
	return t.measureVolume()
}

// discardRecords erases the logs and the state files, and then clears the void mark.
func (t *Tier) discardRecords(h *lockedDir) error {
	switch logs, err := recordlog.List(t.opts.FS, t.opts.path(logsName)); {
	case err != nil:
		return err
	case h.valid:
		t.opts.Logger.Warn("discarding the records on disk, which were marked as possibly stale", "dir", t.opts.Dir)
	case len(logs) > 0:
		t.totals.Corruptions.Add(1)
		t.opts.Logger.Warn("discarding the records on disk, since "+markerName+" was missing or damaged", "dir", t.opts.Dir)
	}
	if err := recordlog.Erase(t.opts.FS, t.opts.path(logsName), func(uint64) bool { return true }); err != nil {
		return err
	}
	if err := t.state.erase(); err != nil {
		return err
	}
	return h.put([]byte(markTrusted), markOffset)
}

// probe finds out with a real write whether the filesystem has O_DIRECT.
func (t *Tier) probe() error {
	t.chunkMode = vfs.Direct
	err := t.opts.writeReserve(t.chunkMode)
	if errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		t.opts.Logger.Warn("the filesystem refuses O_DIRECT, so chunks go through the page cache", "dir", t.opts.Dir, "error", err)
		t.chunkMode = vfs.Random
		err = t.opts.writeReserve(t.chunkMode)
	}
	if vfs.IsFull(err) {
		t.report(err)
		return nil
	}
	return err
}

func (t *Tier) inventory() (*chunkdir.Inventory, error) {
	inv, err := chunkdir.List(t.opts.FS, t.opts.path(chunksName))
	if err != nil {
		return nil, err
	}
	t.totals.Corruptions.Add(uint64(len(inv.Short)))
	return inv, inv.RemoveUnusable(t.opts.FS)
}

// openSpaces opens the spaces, with no limit on their disk budgets yet, and
// leaves each record in the one that it belongs to.
func (t *Tier) openSpaces(h *lockedDir, inv *chunkdir.Inventory) error {
	o := &t.opts
	former, err := t.formerTags(inv)
	if err != nil {
		return err
	}
	routing := o.routing()
	moving := len(former) > 0 || (len(o.Spaces) > 1 && (routing == 0 || routing != h.routing))

	// A space may hold records that are about to leave it, so while they move it
	// can borrow the index room of the others.
	var unused int64
	for _, so := range o.Spaces {
		unused += so.indexLimit(so.shards(o.Shards))
	}
	load := func(so SpaceOptions, tag uint64) error {
		limit := so.indexLimit(so.shards(o.Shards))
		if moving {
			limit = max(limit/2, unused)
		}
		s, err := t.openSpace(so, tag, limit, inv)
		if err == nil {
			t.spaces, unused = append(t.spaces, s), unused-s.account.Index.Used()
		}
		return err
	}
	for _, so := range o.Spaces {
		if err := load(so, so.tag()); err != nil {
			return err
		}
	}
	for _, tag := range former {
		if err := load(SpaceOptions{Size: o.Spaces[0].Size}, tag); err != nil {
			return err
		}
	}
	// No checksum covers this time, so a time in the future is taken as now.
	t.totals.PoolsChanged.Store(min(h.changed, t.totals.Stamp()))
	if moving && len(inv.Files) > 0 {
		if err := t.unassignChunks(h); err != nil {
			return err
		}
	}
	for _, s := range t.spaces {
		s.chunks.MarkUnassignedEvictable(inv.Files)
	}
	if moving {
		if err := errors.Join(h.setRouting(0), t.migrate()); err != nil {
			return err
		}
	}
	return h.setRouting(routing)
}

// formerTags returns the tags of the spaces that have files but are no longer configured.
func (t *Tier) formerTags(inv *chunkdir.Inventory) ([]uint64, error) {
	logs, err := recordlog.List(t.opts.FS, t.opts.path(logsName))
	var tags []uint64
	collect := func(tag uint64) {
		if !slices.Contains(tags, tag) && !t.configured(tag) {
			tags = append(tags, tag)
		}
	}
	for _, f := range logs {
		collect(f.Tag)
	}
	for _, f := range inv.Files {
		collect(f.Tag)
	}
	return tags, err
}

func (t *Tier) configured(tag uint64) bool {
	return slices.ContainsFunc(t.opts.Spaces, func(so SpaceOptions) bool { return so.tag() == tag })
}

func (t *Tier) openSpace(so SpaceOptions, tag uint64, indexLimit int64, inv *chunkdir.Inventory) (*Space, error) {
	o := &t.opts
	s := &Space{tier: t, number: len(t.spaces), borrows: so.Borrows, account: &accounting.Account{Totals: &t.totals}}
	shards := so.shards(o.Shards)
	s.diskLimit, s.indexLimit = so.diskLimit(), so.indexLimit(shards)
	if s.number == 0 {
		s.diskLimit -= o.sharedCost()
	}
	s.account.Disk.SetLimit(unlimited)
	s.account.Index.SetLimit(indexLimit)
	s.flushOp = func() error { return t.retryWithReserve(s.flush) }

	s.setRoom(s.diskLimit)
	var err error
	s.order, err = order.New(order.Config{Arena: o.Arena, Policy: o.Policy, Capacity: s.diskLimit, Memory: &s.account.Index})
	if err != nil {
		return nil, err
	}
	s.snapshots = snapshots{path: o.snapshotPath(tag), limit: int(so.snapshotBytes()), last: time.Now()}
	snapshotDone := s.loadSnapshot()
	defer snapshotDone()

	logConfig := recordlog.Config{
		FS: o.FS, Dir: o.path(logsName), Tag: tag, Arena: o.Arena, Account: s.account, Order: s.order, RegionSize: so.regionSize(),
		OpenRegions: openRegions / len(o.Spaces),
	}
	s.chunks = chunkdir.New(chunkdir.Config{
		FS: o.FS, Root: o.path(chunksName), Tag: tag, Arena: o.Arena, Hash: o.Hash, Account: s.account, Order: s.order,
		Shards: shards, Mode: t.chunkMode, Headroom: logConfig.Headroom(), DirsReserved: so.reservesDirs(),
	})
	var damage []string
	err = s.chunks.Load(inv.Files)
	if err == nil {
		err = t.retryWithReserve(func() (err error) { s.log, damage, err = recordlog.Open(logConfig, s.chunks.AddToOrder); return err })
	}
	if err != nil {
		s.chunks.Close()
		s.order.Close()
		return nil, err
	}
	s.chunks.AddToOrder(math.MaxInt64)
	for _, d := range damage {
		o.Logger.Warn("the log on disk is damaged", "dir", o.Dir, "damage", d)
	}
	t.maxVersion = max(t.maxVersion, s.log.Stats().MaxVersion)
	return s, nil
}
