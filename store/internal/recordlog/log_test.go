package recordlog

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/elcache/elcache/store/internal/disk/accounting"
	"github.com/elcache/elcache/store/internal/vfs"
	"github.com/elcache/elcache/store/internal/vfs/faultfs"
)

func TestLastRecordWinsInBufferInFileAndAfterRestart(t *testing.T) {
	f := newFixtureOn(t, vfs.OS{}, t.TempDir())
	f.put("k", "old")
	f.put("k", "new")
	f.want("k", "new")
	f.must(f.Flush())
	f.want("k", "new")
	f.restart()
	f.want("k", "new")
	if st := f.Stats(); st.Records != 1 || st.MaxVersion != 2 {
		t.Errorf("%d records, highest version %d", st.Records, st.MaxVersion)
	}
}

func TestInvalidationNeedsAWriteOnlyWhileARecordCouldComeBack(t *testing.T) {
	f := newFixture(t)
	f.put("k", "v")
	f.sync()
	loc, _ := f.Locate(hashOf("k"))
	existed, first := f.Invalidate(hashOf("k"))
	if !existed || f.Covered(first) {
		t.Fatalf("existed %v, covered before any write %v", existed, f.Covered(first))
	}
	if _, err := f.Read(loc, make([]byte, loc.Len())); !errors.Is(err, accounting.ErrGone) {
		t.Errorf("a read at the old location gave %v", err)
	}
	existed, second := f.Invalidate(hashOf("k"))
	if existed || f.Covered(second) {
		t.Fatal("a second invalidation must wait for the first one's tombstone")
	}
	f.must(f.Flush())
	if _, third := f.Invalidate(hashOf("k")); !f.Covered(second) || third != 0 {
		t.Errorf("after the flush: covered %v, next ticket %d", f.Covered(second), third)
	}
	f.restart()
	f.want("k", "")
}

func TestTombstoneWithoutRoomIsDeferredAndNotCovered(t *testing.T) {
	f := newFixture(t)
	f.put("k", "v")
	f.sync()
	f.put("other", "v") // so that a batch is written while the tombstone waits
	f.Account.Disk.SetLimit(f.Account.Disk.Used())
	_, ticket := f.Invalidate(hashOf("k"))
	f.want("k", "")
	if err := f.Flush(); !errors.Is(err, accounting.ErrNoRoom) || f.Covered(ticket) {
		t.Fatalf("flush: %v; covered %v", err, f.Covered(ticket))
	}
	f.Account.Disk.SetLimit(1 << 30)
	f.must(f.Flush())
	if !f.Covered(ticket) {
		t.Error("the ticket is not covered")
	}
	f.restart()
	f.want("k", "")
}

func TestTornTailLosesOnlyTheRecordsItCuts(t *testing.T) {
	const recordSize = keyOffset + len("key0") + len("value")
	for kept := range 2*recordSize + 1 {
		f := newFixture(t)
		f.put("synced", "value")
		f.sync()
		f.put(keyOf(0), "value")
		f.put(keyOf(1), "value")
		f.must(f.Flush())
		f.editFirstRegion(func(file []byte) []byte { return file[:len(file)-2*recordSize+kept] })
		f.restart()
		if got, want := f.Stats().Records, 1+kept/recordSize; got != want || len(f.damage) > 0 {
			t.Fatalf("with %d bytes kept: %d records, want %d; damage %q", kept, got, want, f.damage)
		}
		f.put("later", "value")
		f.sync()
		f.restart()
		f.want("synced", "value")
		f.want("later", "value")
	}
}

func TestTombstoneAfterATornWriteStillCounts(t *testing.T) {
	f := newFixture(t)
	f.put("deleted", "v")
	f.sync()
	f.put("torn", "v")
	lastByte := f.Stats().Tail - 1
	f.Invalidate(hashOf("deleted"))
	f.must(f.Flush())
	f.flip(lastByte)
	for range 2 { // the first recovery cuts the tombstone off, and must write it again
		f.restart()
		f.want("deleted", "")
		f.want("torn", "")
		f.sync()
	}
}

func TestDamagedTombstoneUncoversNothing(t *testing.T) {
	for _, footer := range []bool{false, true} {
		f := newFixture(t)
		f.put("deleted", "v")
		f.put("older", "v")
		tombstone := f.Stats().Tail
		f.Invalidate(hashOf("deleted"))
		f.put("newer", "v")
		f.sync()
		older := "" // without a footer, nothing says which key the damaged record had
		if footer {
			f.must(f.Seal())
			_, err := f.AddFooter()
			f.must(err)
			older = "v"
		}
		f.flip(tombstone)
		f.restart()
		f.want("deleted", "")
		f.want("older", older)
		f.want("newer", "v")
		if (len(f.damage) == 0) != footer {
			t.Errorf("footer %v: damage %q", footer, f.damage)
		}
	}
}

func TestCorruptRecordIsDroppedAndReported(t *testing.T) {
	f := newFixture(t)
	f.put("k", "value")
	f.sync()
	f.flip(f.Stats().Tail - 1)
	loc, _ := f.Locate(hashOf("k"))
	if _, err := f.Read(loc, make([]byte, loc.Len())); !errors.Is(err, accounting.ErrGone) {
		t.Fatalf("read: %v", err)
	}
	f.want("k", "")
	if drops := f.Account.TakeDrops(); len(drops) != 1 || string(drops[0].Key) != "k" || drops[0].Why != accounting.Corrupt {
		t.Errorf("drops: %+v", drops)
	}
}

func TestCompactionSurvivesAPowerCutAtEveryStep(t *testing.T) {
	value := func(round int) string { return strings.Repeat(fmt.Sprint(round), 1000) }
	for step, finished := 1, false; !finished; step++ {
		f := newFixture(t)
		for round := range 3 {
			for i := range 8 {
				f.put(keyOf(i), value(round))
			}
		}
		f.Invalidate(hashOf(keyOf(0)))
		f.sync()
		before := f.Stats().Cost
		f.faults().KillAt(step)
		err := f.retireAll(Plan{KeepAll: true})
		finished = !f.faults().Killed()
		if finished && (err != nil || f.Stats().Cost > before/2) {
			t.Fatalf("the cost went from %d to %d: %v", before, f.Stats().Cost, err)
		}
		f.cutPower(uint64(step))
		f.want(keyOf(0), "")
		for i := 1; i < 8; i++ {
			f.want(keyOf(i), value(2))
		}
	}
}

func TestRetireKeepsWhatIsWantedOrNeeded(t *testing.T) {
	f := newFixture(t)
	for _, key := range []string{"victim", "needed", "used again", "wanted"} {
		f.put(key, key)
	}
	for range 3 {
		f.Order.ChooseVictims(1)
	}
	f.Use(hashOf("used again"))
	f.must(f.retireAll(Plan{KeepWanted: true, Needed: func(descriptor []byte) bool { return string(descriptor) == "needed" }}))
	if drops := f.Account.TakeDrops(); len(drops) != 1 || string(drops[0].Key) != "victim" || drops[0].Why != accounting.Evicted {
		t.Errorf("drops: %+v", drops)
	}
	f.cutPower(1)
	f.want("victim", "")
	for _, key := range []string{"needed", "used again", "wanted"} {
		f.want(key, key)
	}
}

func TestRecordOfAFailedRetireGetsATombstone(t *testing.T) {
	f := newFixture(t)
	f.put("k", "v")
	f.sync()
	f.faults().Inject(func(op faultfs.Op) error {
		if op.Kind == "write" && op.Path == f.headPath() {
			return syscall.EIO
		}
		return nil
	})
	if err := f.Retire(Plan{}); !errors.Is(err, syscall.EIO) {
		t.Fatalf("retire: %v", err)
	}
	f.faults().Inject(nil)
	f.TombstoneEvicted()
	f.sync()
	f.restart()
	f.want("k", "")
}

func TestExpiryRoundsUpAndOutlastsARestart(t *testing.T) {
	f := newFixture(t)
	f.putUntil("due", "due", 10_000)
	f.putUntil("later", "later", 10_001)
	f.put("never", "never")
	var expired []string
	for more := true; more; {
		var err error
		more, err = f.Expire(10, func(descriptor []byte) { expired = append(expired, string(descriptor)) })
		f.must(err)
	}
	if !slices.Equal(expired, []string{"due"}) {
		t.Errorf("expired: %q", expired)
	}
	f.must(f.Flush())
	f.restart()
	f.want("due", "")
	f.want("later", "later")
	f.want("never", "never")
}

func TestAgreesWithAMap(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f, rng, model := newFixture(t), rand.New(rand.NewPCG(seed, 0)), map[string]string{}
			for step := range 2000 {
				key := keyOf(rng.IntN(200))
				switch n := rng.IntN(100); {
				case n < 65:
					model[key] = fmt.Sprint(step, strings.Repeat("x", rng.IntN(400)))
					f.put(key, model[key])
				case n < 90:
					if existed, _ := f.Invalidate(hashOf(key)); existed != (model[key] != "") {
						t.Fatalf("step %d: %s existed: %v", step, key, existed)
					}
					delete(model, key)
				case n < 94:
					f.must(f.Retire(Plan{KeepAll: true}))
				case n < 98:
					_, err := f.AddFooter()
					f.must(err)
				case n < 99:
					f.must(f.Flush())
					f.restart()
				default:
					f.sync()
					f.cutPower(rng.Uint64())
				}
				f.want(key, model[key])
				if st := f.Stats(); st.Records != len(model) || st.Cost != f.Account.Disk.Used() || len(f.damage) > 0 {
					t.Fatalf("step %d: %+v, want %d records and a cost of %d; damage %q", step, st, len(model), f.Account.Disk.Used(), f.damage)
				}
			}
			walked := map[string]string{}
			for c := f.Walk(); !c.Done(); {
				records, err := f.Next(c)
				f.must(err)
				for _, r := range records {
					walked[string(r.Key)] = string(r.Descriptor)
				}
			}
			if !maps.Equal(walked, model) {
				t.Errorf("a walk found %d records that differ from the model's %d", len(walked), len(model))
			}
		})
	}
}
