package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/client"
	"github.com/elcache/elcache/node/testdata/stalecheck"
	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

func TestClusterReadsThroughEveryNode(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	endpoints := endpointsOf(t, nodes...)
	for i, in := range append(endpoints, stalecheck.ClientEndpoint{Client: dial(t, nodes[0])}) {
		sizes := []int{0, 100, 100 * kib}
		if i%6 == 0 {
			sizes = append(sizes, 9*mib)
		}
		for _, size := range sizes {
			key, value := fmt.Sprint(i, "/", size), randomBytes(uint64(i), size)
			version, err := in.Put(t.Context(), key, value, wire.WriteDefault)
			if err != nil || version == 0 {
				t.Fatalf("a put of %d bytes through %v: version %d, error %v", size, in, version, err)
			}
			for _, out := range endpoints {
				if got, tag, err := out.Get(t.Context(), key); err != nil || tag != version || !bytes.Equal(got, value) {
					t.Errorf("%s through %v: %d bytes at version %d, want %d; error %v", key, out, len(got), tag, version, err)
				}
			}
		}
	}
}

func TestClusterKillUnderLoad(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	data := putDataset(t, nodes)
	viaClient := stalecheck.ClientEndpoint{Client: dial(t, nodes...)}
	endpoints := append(endpointsOf(t, nodes[1:]...), viaClient, viaClient)
	stop := data.load(endpoints...)
	nodes[0].kill()
	killed := time.Now()
	for _, d := range nodes[1:] {
		eventually(t, "it is failed", func() bool { return memberStates(d)[nodes[0].addr] == "failed" })
	}
	t.Logf("all had marked it failed after %v", time.Since(killed).Round(time.Millisecond))
	data.verify(endpoints...)
	stop()
}

func TestClusterRollingReplacement(t *testing.T) {
	t.Parallel()
	for _, disk := range []string{"256MiB", "0"} {
		t.Run("disk="+disk, func(t *testing.T) {
			t.Parallel()
			nodes := startCluster(t, 3, "--disk", disk, "--memory", "256MiB")
			data := putDataset(t, nodes)
			for i, d := range nodes {
				if i == 1 {
					d.stop()
				} else {
					d.kill()
				}
				clusterProcess{daemon: d}.Wipe()
				began := time.Now()
				d.start()
				eventually(t, "it is ready", d.ready)
				t.Logf("ready after %v, with %d bytes of %d", time.Since(began).Round(time.Millisecond), d.stats().Cluster.RepairedBytes, data.bytes)
			}
			nodes[0].kill() // so both copies must be there
			data.verify(endpointsOf(t, nodes[1:]...)...)
		})
	}
}

func TestClusterGrowsAndDrains(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 3)
	data, fourth := putDataset(t, nodes), newDaemon(t, "--seeds", nodes[1].addr)
	stop := data.load(append(endpointsOf(t, nodes[1:]...), stalecheck.ClientEndpoint{Client: dial(t, nodes...)})...)
	fourth.start()
	eventually(t, "the fourth is ready", fourth.ready)
	moved := fourth.stats().Cluster.RepairedBytes
	for _, d := range nodes {
		moved += d.stats().Cluster.RepairedBytes
	}
	share := data.share(fourth)
	t.Logf("%d bytes moved, for a share of %d of %d", moved, share, data.bytes)
	if moved+fourth.stats().Cluster.FetchedBytes < share || moved > share*11/10 {
		t.Error("that is not about the new node's share")
	}
	data.verify(endpointsOf(t, fourth)...)

	run(t, nodes[0].cli("drain"))
	nodes[0].expect(http.StatusServiceUnavailable, http.MethodGet, "/ready", nil)
	nodes[0].kill()
	stop()
	listed := string(run(t, fourth.cli("nodes")))
	if strings.Count(listed, "active") != 3 || !strings.Contains(listed, fourth.addr) || len(memberStates(fourth)) != 3 {
		t.Errorf("after the drain, the nodes are\n%s", listed)
	}
	nodes[1].kill() // so the drain must have left two copies
	data.verify(endpointsOf(t, nodes[2], fourth)...)
}

func TestClusterStaysWarm(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t, 4)
	data := putDataset(t, nodes)
	for _, d := range nodes {
		d.signal(syscall.SIGTERM)
	}
	for _, d := range nodes {
		eventually(t, "it exits", func() bool { return !d.running() })
	}
	for _, d := range nodes {
		d.start()
	}
	for _, d := range nodes {
		eventually(t, "it is ready", d.ready)
	}
	data.verify(endpointsOf(t, nodes...)...)
}

func TestClusterFailureDetection(t *testing.T) {
	if !testrun.Long() {
		t.Skip("it is timed: set ELCACHE_LONG=1")
	}
	nodes := startCluster(t, 3)
	data, c := putDataset(t, nodes), dial(t, nodes...)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	var hogs sync.WaitGroup
	for i := range 2 * runtime.NumCPU() {
		hogs.Go(func() {
			for value := randomBytes(uint64(i), 8*mib); ctx.Err() == nil; {
				value[0]++
				value[wire.ChunkSize]++
				if _, err := c.Put(ctx, fmt.Sprint("hog", i), value, client.Mode(client.WriteMemory)); err != nil && !errors.Is(err, ctx.Err()) {
					t.Error(err)
				}
			}
		})
		hogs.Go(func() {
			for ctx.Err() == nil {
				wire.HashBLAKE3.Sum(data.values[0])
			}
		})
	}
	stop := data.load(endpointsOf(t, nodes...)...)
	hogs.Wait()
	stop()
	for _, d := range nodes {
		if rejoins := d.stats().Cluster.Rejoins; rejoins != 0 || strings.Contains(d.logged(), "state=failed") {
			t.Errorf("with every core busy, %s rejoined %d times or saw a member fail", d.addr, rejoins)
		}
	}

	for _, silent := range nodes {
		silent.signal(syscall.SIGSTOP)
		stopped := time.Now()
		for _, d := range nodes {
			eventually(t, "it is failed", func() bool { return d == silent || memberStates(d)[silent.addr] == "failed" })
		}
		took := time.Since(stopped)
		t.Logf("all had marked a silent node failed after %v", took.Round(time.Millisecond))
		if took > 4*time.Second {
			t.Error("that is over 4 s")
		}
		silent.signal(syscall.SIGCONT)
		for _, d := range nodes {
			eventually(t, "it is back", func() bool { return d.stats().Cluster.Active == len(nodes) })
		}
	}
}
