package store

import (
	"sync"
	"testing"
	"time"
)

func borrowingPools(memory, disk int64) []PoolOptions {
	return []PoolOptions{
		{Prefix: "b/", Memory: memory, Disk: disk, Borrow: true},
		{Prefix: "c/", Memory: memory, Disk: disk, Borrow: true},
		{Prefix: "owner/", Memory: 4 * memory, Disk: 4 * disk},
	}
}

func TestMemoryIsBorrowedAndGivenBack(t *testing.T) {
	bulky(t)
	for _, size := range []int{16 * kib, mib} {
		t.Run(name("size=", size), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r, perMiB := newRig(t, Options{Memory: 64 * mib, Pools: borrowingPools(8*mib, 0)}), mib/size
				fill := func(prefix string, mibs int) {
					for i := range mibs * perMiB {
						r.put(name(prefix, i), filling(prefix, i, size), inMemory)
						if used := blockBytes(r.arena.InUse()); used > 64*mib {
							t.Fatalf("memory holds %d bytes", used)
						}
					}
					pass(time.Second)
				}
				held := func(prefix string, mibs int) int { return r.holds(prefix, mibs*perMiB, size) / perMiB }
				fill("b/", 70)
				if got := held("b/", 70); got < 56 {
					t.Errorf("alone, the borrower holds %d MiB", got)
				}
				fill("owner/", 28)
				if own, b := held("owner/", 28), held("b/", 70); own != 28 || b < 29 {
					t.Errorf("the owner holds %d of 28 MiB, and the borrower %d", own, b)
				}
				fill("c/", 40)
				if own, b, c := held("owner/", 28), held("b/", 70), held("c/", 40); own != 28 || b < 14 || c < 14 {
					t.Errorf("the owner holds %d of 28 MiB, and two borrowers %d and %d", own, b, c)
				}
				fill("other", 30)
				if other, b := held("other", 30), held("b/", 70); other > 16 || other < 14 || b < 7 {
					t.Errorf("the default pool holds %d MiB, and a borrower %d", other, b)
				}
			})
		})
	}
}

func TestAValueMayFillBorrowedRoom(t *testing.T) {
	bulky(t)
	t.Parallel()
	for mode, o := range map[string]Options{
		"memory": {Memory: 64 * mib, Pools: borrowingPools(8*mib, 0)},
		"disk":   {Memory: 8 * mib, Disk: 64 * mib, Pools: borrowingPools(0, 8*mib)},
	} {
		r := newRig(t, o)
		r.put("b/k", content(1, 30*mib), back)
		if !r.has("b/k", content(1, 30*mib)) {
			t.Errorf("%s does not hold it", mode)
		}
		r.stop()
	}
}

func TestDiskIsBorrowedAndGivenBack(t *testing.T) {
	bulky(t)
	for _, size := range []int{32 * kib, mib} {
		t.Run(name("size=", size), func(t *testing.T) {
			bubble(t, func(t *testing.T) {
				r, perMiB := newRig(t, Options{Memory: 16 * mib, Disk: 64 * mib, Pools: borrowingPools(0, 8*mib)}), mib/size
				fill := func(prefix string, mibs int) {
					r.fill(prefix, mibs*perMiB, size, back)
					r.restart()
				}
				held := func(prefix string, mibs int) int { return r.holds(prefix, mibs*perMiB, size) / perMiB }
				fill("b/", 50)
				if got := held("b/", 50); got != 50 {
					t.Errorf("alone, the borrower holds %d of 50 MiB", got)
				}
				fill("owner/", 28)
				if own, b := held("owner/", 28), held("b/", 50); own != 28 || b < 24 {
					t.Errorf("the owner holds %d of 28 MiB, and the borrower %d", own, b)
				}
				fill("c/", 30)
				if own, b, c := held("owner/", 28), held("b/", 50), held("c/", 30); own != 28 || b < 11 || c < 11 {
					t.Errorf("the owner holds %d of 28 MiB, and two borrowers %d and %d", own, b, c)
				}
				r.o.Pools[0].Borrow = false
				r.restart()
				if _, peak := r.fs.Used(); peak > 64*mib || held("b/", 50) > 8 {
					t.Errorf("the directory reached %d bytes, and a pool that no longer borrows holds %d MiB", peak, held("b/", 50))
				}
			})
		})
	}
}

func TestBorrowersAndOwnersWriteAtOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{Memory: 8 * mib, Disk: 16 * mib, DirtyShare: 1, SyncDelay: 20 * time.Millisecond, Pools: borrowingPools(mib, 2*mib)})
	const count, size = 80, 50 * kib
	var wg sync.WaitGroup
	for prefix, n := range map[string]int{"b/": 3 * count, "c/": 3 * count, "owner/": count} {
		wg.Go(func() {
			for i := range n {
				size := size << (i % 2 * (n/count - 1) / 2) // the borrowers have chunks too
				if err := r.tryPut(name(prefix, i), filling(prefix, i, size), PutOptions{}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	r.restart()
	if _, peak := r.fs.Used(); peak > 16*mib || r.holds("owner/", count, size) != count {
		t.Errorf("the directory reached %d bytes, and the owner holds %d of %d", peak, r.holds("owner/", count, size), count)
	}
}
