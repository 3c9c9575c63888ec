package packed

import (
	"bytes"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/elcache/elcache/store/internal/arena"
)

func TestASplicedRunOutlivesTheReuseOfItsSlot(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	a, err := arena.New(128, true)
	must(err)
	const length = 9000
	p, size := New(a), SizeFor(length)
	first, second := bytes.Repeat([]byte("1"), length), bytes.Repeat([]byte("2"), length)
	slot := p.Add(size, 1, first)
	neighbour := p.Add(size, 2, second) // which keeps the block in use

	run := p.Run(size, slot, length)
	run.Pin(a)
	data, sends := run.Slices(nil, a)[0], 0
	for !a.AllowSplice(data, func(arena.PageID) bool { return true }) {
		sends++
		if sends > 100 {
			t.Fatal("a run that is sent often is never spliced")
		}
	}
	pipe := make([]int, 2)
	must(unix.Pipe(pipe))
	defer func() { must(unix.Close(pipe[0])); must(unix.Close(pipe[1])) }()
	vector := unix.Iovec{Base: &data[0]}
	vector.SetLen(length)
	_, err = unix.Vmsplice(pipe[1], []unix.Iovec{vector}, 0)
	must(err)
	run.Release(a)

	p.Remove(size, slot)
	if reused := p.Add(size, 3, bytes.Repeat([]byte("3"), length)); reused != slot {
		t.Fatalf("the new run took slot %d, not %d", reused, slot)
	}
	got := make([]byte, length)
	_, err = unix.Read(pipe[0], got)
	must(err)
	if !bytes.Equal(got, first) {
		t.Errorf("the kernel's bytes have changed to %q", got[:8])
	}
	if !bytes.Equal(p.Run(size, neighbour, length).Slices(nil, a)[0], second) {
		t.Error("the neighbour was lost with the spliced block")
	}
}
