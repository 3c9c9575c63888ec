package coordinator

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/elcache/elcache/node/internal/origin"
	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

func newCoordinator(t *testing.T) *Coordinator {
	t.Helper()
	s, err := store.Open(store.Options{Memory: 8 << 20})
	if err != nil {
		t.Fatal(err)
	}
	c := New(Options{Store: s})
	t.Cleanup(func() {
		c.Close()
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// queue has chunks of one object of 100 wait for a slot.
func queue(c *Coordinator, ahead bool, indexes ...int) (last *download) {
	for _, index := range indexes {
		var isNew bool
		fill := peer.Fill{Key: []byte("k"), Validator: []byte("r"), Size: 100 * wire.ChunkSize, Index: uint32(index)}
		last, isNew = c.join(&peer.Follow{Ahead: ahead, Fill: fill})
		if isNew {
			c.downloads.enqueue(last)
		}
	}
	return last
}

func TestARequestSpansChunksWhileThereIsMuchToDo(t *testing.T) {
	const quick = 100 * time.Millisecond
	for name, c := range map[string]struct {
		queued      []int
		awaited     int
		connections int
		chunkTime   time.Duration
		want        []int
	}{
		"a connection for each":     {[]int{1, 2, 3, 4}, 0, 4, quick, []int{1}},
		"two for each connection":   {[]int{4, 3, 2, 1}, 0, 2, quick, []int{1, 2}},
		"at most four":              {[]int{1, 2, 3, 4, 5, 6}, 0, 1, quick, []int{1, 2, 3, 4}},
		"up to a gap":               {[]int{1, 2, 4, 5}, 0, 1, quick, []int{1, 2}},
		"a reader's chunk first":    {[]int{1, 2, 7, 8}, 7, 1, quick, []int{7, 8}},
		"shorter near the end":      {[]int{1, 2, 3, 4, 98, 99}, 98, 2, quick, []int{98}},
		"a slow origin":             {[]int{1, 2, 3, 4}, 0, 1, 4 * time.Second, []int{1}},
		"an origin of unknown pace": {[]int{1, 2, 3, 4}, 0, 1, 0, []int{1}},
	} {
		t.Run(name, func(t *testing.T) {
			co := newCoordinator(t)
			o := queue(co, true, c.queued...).object
			if c.awaited > 0 {
				queue(co, false, c.awaited)
			}
			if awaited := o.priority() == origin.Awaited; awaited != (c.awaited > 0) {
				t.Errorf("the priority is %v", o.priority())
			}
			o.chunkTime.Store(int64(c.chunkTime))
			var got []int
			for _, d := range co.downloads.dequeue(o, c.connections) {
				got = append(got, d.index)
			}
			if !slices.Equal(got, c.want) || o.priority() != origin.Ahead {
				t.Errorf("the request is for %v, want %v; the rest has the priority %v", got, c.want, o.priority())
			}
		})
	}
}

func TestAReaderBetweenTwoRequestsLearnsItsChunksID(t *testing.T) {
	c := newCoordinator(t)
	d, id := queue(c, false, 1), wire.ChunkID{7}
	c.downloads.dequeue(d.object, 1)
	c.downloads.end(d, peer.Progress{ID: id}, nil)
	f := &peer.Follow{Passive: true, Fill: *d.object.fill(1, wire.ChunkID{})}
	if other, _ := c.join(f); other != nil {
		t.Error("a new reader, who may come after a delete, joins a download that is over")
	}
	f.Resumed = true
	if same, _ := c.join(f); same != d || same.result.ID != id {
		t.Errorf("its own reader finds %+v", same)
	}
}

func TestOnlyADownloadThatHasBegunOutlivesItsFollowers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCoordinator(t)
		ds := &c.downloads
		begun, left, followed := queue(c, true, 1), queue(c, true, 3), queue(c, true, 5)
		ds.dequeue(begun.object, 1)
		for _, d := range []*download{begun, left, followed} {
			ds.leave(d)
		}
		time.Sleep(followerGrace / 2)
		queue(c, true, 5) // its follower asks again
		time.Sleep(followerGrace)
		if ds.find(begun.name) != begun || ds.find(left.name) != nil || ds.find(followed.name) != followed {
			t.Errorf("the downloads are %v", begun.object.chunks)
		}
		ds.leave(followed)
		ds.end(begun, peer.Progress{}, nil)
		time.Sleep(2 * followWait)
		synctest.Wait()
		if len(ds.objects)+len(ds.byName) > 0 || begun.object.ctx.Err() == nil {
			t.Errorf("%d objects and %d downloads are left", len(ds.objects), len(ds.byName))
		}
	})
}
