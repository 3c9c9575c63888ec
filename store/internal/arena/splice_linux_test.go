package arena

import (
	"bytes"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// intoPipe gives the kernel a block's memory, and returns a function that reads it back.
func intoPipe(t *testing.T, a *Arena, b Block) (read func() []byte) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = unix.Close(ends[0]), unix.Close(ends[1]) })
	data := make([]byte, 8<<10)
	vector := unix.Iovec{Base: &a.Bytes(b)[0]}
	vector.SetLen(len(data))
	if !splice(a, b) {
		t.Fatal("the block may not be spliced")
	}
	if n, err := unix.Vmsplice(ends[1], []unix.Iovec{vector}, 0); n != len(data) {
		t.Skipf("vmsplice gives %d, %v", n, err)
	}
	return func() []byte {
		if n, err := unix.Read(ends[0], data); n != len(data) {
			t.Fatal(n, err)
		}
		return data
	}
}

func TestSplicedMemoryIsNeverWrittenAgain(t *testing.T) {
	for name, c := range map[string]struct{ blocks, pinned int }{
		"a page of its own":       {pageBlocks, 0},
		"a reader pins the rest":  {pageBlocks, 4},
		"a page that is shared":   {4, 0},
		"a shared page is pinned": {4, 2},
	} {
		t.Run(name, func(t *testing.T) {
			const size = 3 * pageBlocks
			a := newArena(t, size)
			list := a.Extend(nil, c.blocks, c.blocks)
			for _, b := range list {
				copy(a.Bytes(b), bytes.Repeat([]byte{1}, BlockSize))
			}
			last := list[len(list)-1]
			read, page := intoPipe(t, a, last), a.pages.of(last)
			a.Release(list[c.pinned:]...)
			if c.pinned > 0 {
				if err := a.Trim(false); err != nil {
					t.Fatal(err)
				}
			}
			refilled := a.Extend(nil, size-c.pinned, size) // which is every free block
			for _, b := range refilled {
				clear(a.Bytes(b))
			}
			if got := read(); bytes.Count(got, []byte{1}) != len(got) {
				t.Error("the kernel's bytes changed")
			}
			if page.discards.Load() == 0 {
				t.Error("the new memory has the ID of the old")
			}
			for _, b := range list[:c.pinned] {
				if bytes.Count(a.Bytes(b), []byte{1}) != BlockSize {
					t.Errorf("pinned block %d changed", b)
				}
			}
			a.Release(append(refilled, list[:c.pinned]...)...)
		})
	}
}

func TestMemoryThatCannotBeDiscardedIsNotReused(t *testing.T) {
	a := newArena(t, 2)
	list := a.Extend(nil, 2, 2)
	splice(a, list[0])
	if err := unix.Mlock(a.Bytes(list[0])); err != nil {
		t.Skip(err)
	}
	a.Release(list[0])
	if a.Trim(false) == nil || splice(a, list[1]) {
		t.Error("the failure was not reported, or splicing goes on")
	}
	expectPanic(t, "arena: out of blocks", func() { a.Alloc() })
	if err := unix.Munlock(a.mem); err != nil || a.Trim(false) != nil {
		t.Fatal("the block stays out of use", err)
	}
	a.Release(a.Alloc(), list[1])
}

// After Close the addresses may be another's, whose memory a late discard would zero.
func TestCloseWaitsForADiscard(t *testing.T) {
	for range 50 {
		a, err := New(1024, false)
		if err != nil {
			t.Fatal(err)
		}
		list := a.Extend(nil, pageBlocks, pageBlocks)
		for _, b := range list {
			clear(a.Bytes(b))
			splice(a, b)
		}
		go a.Release(list...)
		for a.InUse() > 0 {
			runtime.Gosched()
		}
		if err := a.Close(); err != nil {
			t.Fatal(err)
		}
		a.mu.Lock()
		absent := a.pages.of(list[0]).absent
		a.mu.Unlock()
		if absent != wholePage {
			t.Fatal("the arena was unmapped before its page was discarded")
		}
	}
}
