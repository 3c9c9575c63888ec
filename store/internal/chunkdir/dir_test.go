package chunkdir

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
	"github.com/elcache/elcache/wire"
)

func TestChunksOfEveryShapeSurviveARestart(t *testing.T) {
	f := newFixtureOn(t, Config{FS: vfs.OS{}, Root: t.TempDir(), Mode: vfs.Random})
	written := map[wire.ChunkID][]byte{}
	for _, size := range []int{1, vfs.PageSize, wire.BlockSize, wire.BlockSize + 1, 3*wire.BlockSize - 1} {
		data := content(1, size)
		written[f.put(data)] = data
	}
	f.restart()
	for id, data := range written {
		f.want(id, data)
	}
}

func TestReadTouchesOnlyItsBlockAndDropsACorruptChunk(t *testing.T) {
	f, data := newFixture(t), content(1, 3*wire.BlockSize)
	id := f.put(data)
	f.flip(id, data, 2*wire.BlockSize)
	_, err := f.readBlock(id, 1)
	if read := f.Account.BytesRead.Load(); err != nil || read != headerSize+wire.BlockSize {
		t.Fatalf("an intact block took %d bytes to read: %v", read, err)
	}
	if _, err := f.readBlock(id, 2); !errors.Is(err, accounting.ErrGone) {
		t.Fatalf("the corrupt block gave %v", err)
	}
	if drops := f.Account.TakeDrops(); len(drops) != 1 || drops[0].ID != id || drops[0].Why != accounting.Corrupt {
		t.Errorf("drops: %+v", drops)
	}
	f.want(id, nil)
	f.wantNothingUsed()
}

func TestKilledWriteLeavesTheWholeChunkOrNothing(t *testing.T) {
	data := content(1, wire.BlockSize)
	for step, finished := 1, false; !finished; step++ {
		f := newFixture(t)
		f.faults().KillAt(step)
		id, err := f.write(data, nil)
		finished = !f.faults().Killed()
		f.config.FS = f.faults().Restart()
		f.restart()
		if err == nil {
			f.want(id, data)
		} else if names, err := f.FS.List(f.Root); err != nil || len(names) > 0 {
			t.Fatalf("step %d left %q: %v", step, names, err)
		}
	}
}

func TestSyncedChunkSurvivesAPowerCut(t *testing.T) {
	data := content(1, wire.BlockSize)
	for seed := range uint64(8) {
		f := newFixture(t)
		id := f.put(data)
		f.must(f.Sync(f.Unsynced(), false))
		f.config.FS = f.faults().PowerCut(seed)
		f.restart()
		f.want(id, data)
	}
}

func TestChunkOfAnEarlierRunIsVerifiedBeforeAPutReliesOnIt(t *testing.T) {
	f, data := newFixture(t), content(1, 100)
	id := f.put(data)
	f.flip(id, data, 99)
	f.restart()
	if err := f.Sync([]wire.ChunkID{id}, true); !errors.Is(err, accounting.ErrGone) {
		t.Fatalf("sync: %v", err)
	}
	f.want(id, nil)
}

func TestFileThatCannotBeRemovedStaysCharged(t *testing.T) {
	f := newFixture(t)
	f.config.DirsReserved = true
	f.restart()
	f.faults().Inject(func(op faultfs.Op) error {
		if op.Kind == "rename" || op.Kind == "remove" {
			return syscall.EIO
		}
		return nil
	})
	id, err := f.write(content(1, 100), nil)
	if used := f.Account.Disk.Used(); !errors.Is(err, syscall.EIO) || used != Cost(100) {
		t.Fatalf("%d bytes are charged after: %v", used, err)
	}
	f.want(id, nil)
	f.faults().Inject(nil)
	f.must(f.RemoveLeftovers())
	f.wantNothingUsed()
	if temps := f.inventory().Temps; len(temps) > 0 {
		t.Errorf("left: %q", temps)
	}
}

func TestFullDirOverwritesAVictimOfTheSameLength(t *testing.T) {
	f := newFixture(t)
	f.config.DirsReserved = true
	f.restart()
	victim := f.put(content(1, 5000))
	before, err := f.FS.Stat(f.path(victim, 5000))
	f.must(err)
	f.Account.Disk.SetLimit(f.Account.Disk.Used())
	f.Order.ChooseVictims(1)
	yes := func() bool { return true }
	if _, err := f.write(content(2, 100), yes); !errors.Is(err, accounting.ErrNoRoom) {
		t.Fatalf("a shorter chunk gave %v", err)
	}
	data := content(3, 6000)
	id, err := f.write(data, yes)
	f.must(err)
	f.want(id, data)
	f.want(victim, nil)
	if after, err := f.FS.Stat(f.path(id, len(data))); err != nil || after.ID != before.ID || !f.Account.Disk.Fits(0) {
		t.Errorf("file %v became %v, with %d bytes in use: %v", before.ID, after.ID, f.Account.Disk.Used(), err)
	}
}

func TestLinkedChunkIsNotOverwrittenByTheOtherSpace(t *testing.T) {
	f, data := newFixture(t), content(1, 5000)
	f.config.DirsReserved = true
	f.restart()
	c := f.config
	c.Tag = 1
	other := newFixtureOn(t, c)
	id := f.put(data)
	f.must(other.Link(f.Dir, id))
	f.want(id, data)
	f.Account.Disk.SetLimit(f.Account.Disk.Used())
	f.Order.ChooseVictims(1)
	if _, err := f.write(content(2, 5000), func() bool { return true }); !errors.Is(err, accounting.ErrNoRoom) {
		t.Fatalf("write: %v", err)
	}
	f.wantNothingUsed()
	other.want(id, data)
}

// The model is a map and a list in the order of use, which must also outlast a restart.
func TestAgreesWithAMap(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f, rng := newFixture(t), rand.New(rand.NewPCG(seed, 0))
			model := map[wire.ChunkID][]byte{}
			var byUse []wire.ChunkID // least recent first
			unlist := func(id wire.ChunkID) {
				byUse = slices.DeleteFunc(byUse, func(other wire.ChunkID) bool { return other == id })
			}
			for step := range 600 {
				var id wire.ChunkID
				switch n := rng.IntN(100); {
				case n < 50 || len(model) == 0:
					data := content(byte(rng.IntN(20)), 1+rng.IntN(3)*9000)
					id = f.put(data)
					unlist(id)
					model[id], byUse = data, append(byUse, id)
				case n < 70:
					id = byUse[rng.IntN(len(byUse))]
					f.Use(id)
					unlist(id)
					byUse = append(byUse, id)
				case n < 85:
					id, byUse = byUse[0], byUse[1:]
					f.evictOne()
					delete(model, id)
				case n < 97:
					id = byUse[rng.IntN(len(byUse))]
					f.must(f.Remove(id))
					unlist(id)
					delete(model, id)
				default:
					for _, used := range byUse { // so that every file's time comes from one clock
						f.Renew(used)
					}
					_, err := f.UpdateModTimes()
					f.must(err)
					f.restart()
				}
				f.want(id, model[id])
				if du, _ := f.faults().Used(); f.Count() != len(model) || du > f.Account.Disk.Used() {
					t.Fatalf("step %d: %d chunks, want %d; %d bytes on disk, %d charged", step, f.Count(), len(model), du, f.Account.Disk.Used())
				}
			}
			walked := map[wire.ChunkID][]byte{}
			visit := func(id wire.ChunkID, _ int) { walked[id] = model[id] }
			for cursor := f.Walk(0, visit); cursor != 0; {
				cursor = f.Walk(cursor, visit)
			}
			if !maps.EqualFunc(walked, model, slices.Equal) {
				t.Errorf("a walk found %d chunks that differ from the model's %d", len(walked), len(model))
			}
			for range model {
				f.evictOne()
			}
			f.wantNothingUsed()
		})
	}
}
