package uring

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func newRing(t *testing.T) *Ring {
	t.Helper()
	r, err := New()
	if err != nil {
		t.Skipf("this system has no io_uring: %v", err)
	}
	t.Cleanup(r.Close)
	return r
}

func newFile(t *testing.T, size int) (fd int, content []byte) {
	t.Helper()
	content = make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(content)
	name := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(name, content, 0o600); err != nil {
		t.Fatal(err)
	}
	fd, err := unix.Open(name, unix.O_RDONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fd, content
}

func TestEachOfManyReadersGetsItsOwnBytes(t *testing.T) {
	r := newRing(t)
	fd, content := newFile(t, 4<<20)
	// Out of the page cache, reads complete later and in any order.
	if err := errors.Join(unix.Fsync(fd), unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED), unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)); err != nil {
		t.Fatal(err)
	}
	var readers sync.WaitGroup
	var made atomic.Int64
	for seed := range uint64(2 * depth) {
		readers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 10 {
				buf, offset := make([]byte, 3000), random.IntN(len(content)-3000)
				n, err := r.ReadV(fd, [][]byte{buf[:100], buf[100:]}, int64(offset))
				if errors.Is(err, ErrNotRead) {
					continue
				}
				made.Add(1)
				if err != nil || n == 0 || !bytes.Equal(buf[:n], content[offset:][:n]) {
					t.Errorf("at %d: %d bytes, %v, or the wrong ones", offset, n, err)
				}
			}
		})
	}
	readers.Wait()
	if made.Load() < depth {
		t.Errorf("the ring made only %d reads", made.Load())
	}
}

func TestShortReadsAndErrorsAreThoseOfPreadv(t *testing.T) {
	r := newRing(t)
	fd, _ := newFile(t, 100)
	buf := [][]byte{make([]byte, 64)}
	if n, err := r.ReadV(fd, buf, 90); n != 10 || err != nil {
		t.Errorf("across the end: %d bytes, %v", n, err)
	}
	if _, err := r.ReadV(-1, buf, 0); !errors.Is(err, unix.EBADF) {
		t.Errorf("a bad descriptor: %v", err)
	}
}

func TestAReadThatTheRingRejectsIsLeftToPreadv(t *testing.T) {
	r := newRing(t)
	fd, _ := newFile(t, 100)
	if _, err := r.ReadV(fd, [][]byte{make([]byte, 64)}, -100); !errors.Is(err, ErrNotRead) {
		t.Errorf("an invalid read: %v", err)
	}
}

func TestASubmitterLeavesLaterReadsToTheirOwnCallers(t *testing.T) {
	r := newRing(t)
	fd, content := newFile(t, 300)
	got := make([]byte, len(content))
	var ops []*read
	for at := 0; at < len(got); at += 100 {
		op, _ := r.begin(fd, [][]byte{got[at:][:100]}, int64(at))
		ops = append(ops, op)
	}
	r.submit(1) // as if the others had come during its system call
	if left := r.queues.unsubmitted(); left != 2 {
		t.Errorf("the first caller left %d reads to the others, not 2", left)
	}
	r.Close() // which must not strand them
	for i, op := range ops {
		if n, err := r.await(op); n != 100 || err != nil {
			t.Errorf("read %d: %d bytes, %v", i, n, err)
		}
	}
	if !bytes.Equal(got, content) {
		t.Error("the reads gave the wrong bytes")
	}
}

func TestCloseLeavesAHangingReadToFinish(t *testing.T) {
	r := newRing(t)
	pipe := make([]int, 2)
	if err := unix.Pipe(pipe); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = errors.Join(unix.Close(pipe[0]), unix.Close(pipe[1])) }()
	buf, done := make([]byte, 4), make(chan error)
	go func() {
		_, err := r.ReadV(pipe[0], [][]byte{buf}, 0)
		done <- err
	}()
	for r.queues.sqHead.Load() == 0 {
		time.Sleep(time.Millisecond)
	}
	r.Close()
	if _, err := r.ReadV(pipe[0], [][]byte{buf}, 0); !errors.Is(err, ErrNotRead) {
		t.Errorf("a read after Close: %v", err)
	}
	if _, err := unix.Write(pipe[1], []byte("late")); err != nil {
		t.Fatal(err)
	}
	if err := <-done; err != nil || string(buf) != "late" {
		t.Errorf("the hanging read gave %q, %v", buf, err)
	}
	if r.queues.mappings != nil {
		t.Error("the last read did not free the ring")
	}
}
