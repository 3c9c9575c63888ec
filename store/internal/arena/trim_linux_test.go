package arena

import (
	"os"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// residentBlocks asks the kernel.
func residentBlocks(t *testing.T, a *Arena) int {
	pages := make([]byte, len(a.mem)/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&a.mem[0])), uintptr(len(a.mem)), uintptr(unsafe.Pointer(&pages[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	resident := 0
	for _, page := range pages[BlockSize/os.Getpagesize():] { // block 0 is never used
		resident += int(page & 1)
	}
	return resident * os.Getpagesize() / BlockSize
}

func fill(a *Arena, count int) []Block {
	list := make([]Block, count)
	for i := range list {
		list[i] = a.Alloc()
		for p, at := a.Bytes(list[i]), 0; at < BlockSize; at += 4096 {
			p[at] = byte(list[i])
		}
	}
	return list
}

func TestTrimReturnsWhatStayedFree(t *testing.T) {
	const count = 300
	a := newArena(t, count)
	trim := func(all bool, want int) {
		t.Helper()
		if err := a.Trim(all); err != nil {
			t.Fatal(err)
		}
		if got := residentBlocks(t, a); got != want || a.InUse()+a.Idle() != want {
			t.Fatalf("%d blocks are resident, %d in use and %d idle, want %d in all", got, a.InUse(), a.Idle(), want)
		}
	}
	var kept []Block
	for i, b := range fill(a, count) {
		if i%3 == 0 {
			kept = append(kept, b)
		} else {
			a.Release(b)
		}
	}
	trim(false, count)
	for _, b := range fill(a, 20) {
		a.Release(b)
	}
	trim(false, len(kept)+20)
	trim(false, len(kept))
	for _, b := range fill(a, 50) {
		a.Release(b)
	}
	trim(true, len(kept))
	for _, b := range kept {
		if a.Bytes(b)[4096] != byte(b) {
			t.Fatalf("block %d lost its content", b)
		}
		a.Release(b)
	}
	trim(true, 0)
}

func TestTrimSparesBlocksInUse(t *testing.T) {
	a := newArena(t, 2*40+pageBlocks)
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() {
			for round := range 100 {
				held := fill(a, 1+round*7%40)
				if err := a.Trim(round%2 == 0); err != nil {
					t.Error(err)
				}
				for _, b := range held {
					if a.Bytes(b)[4096] != byte(b) {
						t.Errorf("block %d lost its content", b)
					}
					a.Release(b)
				}
			}
		})
	}
	wg.Wait()
}
