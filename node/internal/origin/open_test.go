package origin

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func openBody(t *testing.T, o *Origin, offset, length int64) *Body {
	t.Helper()
	b, err := o.Open(t.Context(), []byte("a"), offset, length)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b
}

func TestTheFirstGetDescribesAnObjectAndGivesItsBytes(t *testing.T) {
	refusesRanges := inTurn(canned(http.StatusNotImplemented, nil), tagged())
	for name, c := range map[string]struct {
		origin         http.HandlerFunc
		offset, length int64
		from           int64 // of what is then read to the end; -1 if it must come whole
		requests       uint64
	}{
		"a range":                   {tagged(), 1000, size, 1000, 1},
		"a suffix":                  {tagged(), -1, 500, size - 100, 1},
		"more than the range":       {tagged(), 0, 1000, 200_000, 2},
		"a range past the end":      {tagged(), size, 10, 0, 2},
		"no ranges":                 {ignoring(tagged(), "Range"), 1000, 10, -1, 1},
		"ranges are refused":        {refusesRanges, 0, 10, -1, 2},
		"all, without a validator":  {file(content()), 0, 2 * size, -1, 1},
		"part, without a validator": {file(content()), 0, 10, -1, 2},
		"part, with a weak tag":     {file(content(), "ETag", `W/"1"`), 0, 10, -1, 2},
	} {
		t.Run(name, func(t *testing.T) {
			o := originOf(t, c.origin)
			b := openBody(t, o, c.offset, c.length)
			if b.Size != size || b.Ranged() != (c.from >= 0) || (!b.Ranged() && !b.Whole()) {
				t.Fatalf("got %+v, whole: %v", b.Object, b.Whole())
			}
			if b.Ranged() {
				if err := b.Select(c.from, size-c.from); err != nil {
					t.Fatal(err)
				}
			}
			if got, err := io.ReadAll(b); err != nil || !bytes.Equal(got, content()[max(c.from, 0):]) || o.Counters().Requests != c.requests {
				t.Errorf("%d bytes and %v after %d requests", len(got), err, o.Counters().Requests)
			}
		})
	}
}

func TestTheFirstGetChecksItsRange(t *testing.T) {
	o := originOf(t, canned(http.StatusPartialContent, content()[1:11], "ETag", `"1"`, "Content-Range", "bytes 1-10/300000"))
	_, err := o.Open(t.Context(), []byte("a"), 0, 100)
	wantError(t, err, ErrFailed, "in place of")
}

func TestTheFirstGetWaitsUntilNginxsTagIsSafe(t *testing.T) {
	t.Parallel()
	at := func(date string) http.HandlerFunc {
		return file(content(), "ETag", `"65920080-493e0"`, "Last-Modified", longAgo, "Date", date)
	}
	o := originOf(t, inTurn(at(longAgo), at(aDayOn)))
	if b := openBody(t, o, 0, 10); !b.Ranged() || o.Counters().Requests != 2 {
		t.Errorf("got %+v after %d requests", b.Object, o.Counters().Requests)
	}
}

func TestRangesThatStartTogetherShareALookup(t *testing.T) {
	h := newHub(t, canned(http.StatusForbidden, nil))
	for round := range int64(2) {
		var readers sync.WaitGroup
		for i := range int64(8) {
			readers.Go(func() { wantRange(t, h.Origin, version1(), i, 10) })
		}
		readers.Wait()
		h.wantLookups(t, 1+round)
		h.signature.Add(1)
	}
}

func TestSlotsGoToTheMostUrgent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSlots(4)
		var mu sync.Mutex
		var granted []string
		ctx := t.Context()
		ask := func(name string, priority func() Priority) {
			ctx := ctx
			go func() {
				if _, err := s.acquire(ctx, priority, time.Now().Add(time.Hour), time.Hour); err == nil {
					mu.Lock()
					defer mu.Unlock()
					granted = append(granted, name)
				}
			}()
			synctest.Wait()
		}
		release := func(large bool) {
			s.release(large)
			synctest.Wait()
		}
		for _, name := range []string{"ahead 1", "ahead 2", "ahead 3", "ahead 4"} {
			ask(name, Ahead.Fixed)
		}
		var rising atomic.Int32
		rising.Store(int32(Ahead))
		ask("rising", func() Priority { return Priority(rising.Load()) })
		ask("small 1", Small.Fixed) // gets the slot that is kept for it
		if s.enlarge() {
			t.Error("large requests have all the slots")
		}
		ask("small 2", Small.Fixed)
		ask("small 3", Small.Fixed)
		ctx = AskedAt(ctx, time.Now().Add(-time.Second))
		ask("waited elsewhere", Small.Fixed)
		rising.Store(int32(Awaited))
		release(true)
		release(true) // small requests now have more than half
		release(false)
		release(false)
		release(false)
		want := []string{"ahead 1", "ahead 2", "ahead 3", "small 1", "small 3", "rising", "waited elsewhere", "small 2", "ahead 4"}
		if !slices.Equal(granted, want) {
			t.Errorf("the order is %q, want %q", granted, want)
		}
	})
}

func TestABurstOfLargeObjectsLeavesHalfTheSlotsToFirstGets(t *testing.T) {
	for burst, want := range map[int]int{20: 15, 500: 8} {
		synctest.Test(t, func(t *testing.T) {
			s := newSlots(16)
			var downloads atomic.Int32
			var gets sync.WaitGroup
			for range burst {
				gets.Go(func() {
					if _, err := s.acquire(t.Context(), Small.Fixed, time.Now().Add(time.Hour), time.Hour); err != nil {
						t.Error(err)
					}
					time.Sleep(50 * time.Millisecond)
					if s.enlarge() {
						downloads.Add(1) // it outlasts the test
					} else {
						s.release(false)
					}
				})
			}
			time.Sleep(time.Second)
			if got := int(downloads.Load()); got != want {
				t.Errorf("of %d first GETs %d go on as downloads, want %d", burst, got, want)
			}
			gets.Wait()
		})
	}
}
