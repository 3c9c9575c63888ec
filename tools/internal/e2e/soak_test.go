package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/elcache/elcache/node/testdata/testrun"
	"github.com/elcache/elcache/wire"
)

// soakSample is what must not creep, taken while a node is at rest.
type soakSample struct {
	memory, files, goroutines int64
}

func (d *daemon) soakSample() soakSample {
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", d.cmd.Process.Pid))
	if err != nil {
		d.t.Skipf("this system does not show open files: %v", err)
	}
	return soakSample{d.procField("status", "VmRSS") * kib, int64(len(files)), int64(d.stats().Node.Goroutines)}
}

// soakLoad runs checked loads of each kind against a node, and returns how many
// operations they made. Errors are expected under faults, and wrong bytes are not.
func soakLoad(t *testing.T, d *daemon, duration time.Duration) (ops int64) {
	var loads sync.WaitGroup
	var mu sync.Mutex
	for _, args := range [][]string{
		{"--addr", d.addr, "--prefix", "small/", "--size", "16-70KiB", "--keys", "5000", "--depth", "4"},
		{"--addr", d.addr, "--prefix", "large/", "--size", "1MiB-9MiB", "--keys", "40", "--protocol", "client"},
		{"--addr", d.http, "--prefix", "ranges/", "--size", "6MiB", "--keys", "10", "--range", "100KiB", "--protocol", "http"},
	} {
		loads.Go(func() {
			args = append(args, "--connections", "2", "--reads", "0.8", "--duration", duration.String(), "--json")
			out, failure := exec.Command(filepath.Join(binDir, "elcache-load"), append([]string{"run"}, args...)...).Output()
			var report struct{ Ops, Wrong int64 }
			if err := json.Unmarshal(out, &report); err != nil || report.Wrong != 0 {
				t.Errorf("%v: %v, %v\n%s", args, failure, err, out)
			}
			mu.Lock()
			defer mu.Unlock()
			ops += report.Ops
		})
	}
	loads.Wait()
	return ops
}

func soakFault(t *testing.T, rng *rand.Rand, steady, victim *daemon) {
	switch rng.IntN(5) {
	case 0:
		victim.kill()
		time.Sleep(time.Duration(rng.IntN(5000)) * time.Millisecond)
		victim.start()
	case 1:
		victim.signal(syscall.SIGSTOP)
		time.Sleep(4 * time.Second)
		victim.signal(syscall.SIGCONT)
	case 2:
		victim.stop()
		victim.start()
	case 3:
		steady.expect(http.StatusCreated, http.MethodPut, "/cache/unread", randomBytes(2, 6*mib))
		crowd := newStalledClients(t)
		for range 30 {
			crowd.add(steady.addr, limitsFrame(wire.TypePut, (&wire.Put{Key: []byte("stalled")}).Append(nil), mib), make([]byte, 70*kib))
			crowd.add(steady.addr, bytes.Repeat(limitsGet("unread", 0), 20))
			crowd.add(steady.http, randomBytes(1, 100))
		}
		time.Sleep(3 * time.Second)
		crowd.leave()
	default:
		files, _ := filepath.Glob(filepath.Join(steady.dir, "chunks", "*", "*")) // the pattern is valid
		for _, file := range files[:min(len(files), 5)] {
			_ = os.Truncate(file, 70*kib) // it may have been evicted since
		}
	}
}

// One node of three stays up throughout, so that anything it leaks adds up.
func TestSoak(t *testing.T) {
	if !testrun.Long() {
		t.Skip("takes 10 minutes: set ELCACHE_LONG=1")
	}
	length, err := time.ParseDuration(cmp.Or(os.Getenv("ELCACHE_SOAK"), "10m"))
	if err != nil {
		t.Fatal("ELCACHE_SOAK:", err)
	}
	nodes, rng := startCluster(t, 3, "--disk", "200MiB"), rand.New(rand.NewPCG(1, 2))
	steady := nodes[0]
	var samples []soakSample
	for start := time.Now(); time.Since(start) < length && !t.Failed(); {
		ops := make(chan int64)
		go func() { ops <- soakLoad(t, steady, 25*time.Second) }()
		for range 3 {
			time.Sleep(2 * time.Second)
			victim := nodes[1+rng.IntN(2)]
			soakFault(t, rng, steady, victim)
			eventually(t, "the node is back", victim.ready)
		}
		made := <-ops
		eventually(t, "the cluster is at rest", func() bool {
			s := steady.stats()
			return s.Cluster.Active == 3 && s.Cluster.PendingRepair == 0 && s.Memory.Dirty == 0
		})
		time.Sleep(2 * time.Second) // for idle connections to return to their loops
		s := steady.soakSample()
		samples = append(samples, s)
		t.Logf("%4.0f s: %d operations; %d MiB, %d descriptors, %d goroutines", time.Since(start).Seconds(), made, s.memory/mib, s.files, s.goroutines)
	}
	most := func(part []soakSample, of func(soakSample) int64) int64 {
		return of(slices.MaxFunc(part, func(a, b soakSample) int { return int(of(a) - of(b)) }))
	}
	for name, of := range map[string]func(soakSample) int64{
		"memory": func(s soakSample) int64 { return s.memory }, "descriptors": func(s soakSample) int64 { return s.files },
		"goroutines": func(s soakSample) int64 { return s.goroutines },
	} {
		half := (len(samples) + 1) / 2
		if early, late := most(samples[:half], of), most(samples[half-1:], of); late > early+early/8 {
			t.Errorf("%s grew from %d to %d", name, early, late)
		}
	}
	for _, d := range nodes {
		if peak := d.peakMemory(); peak > memoryBound {
			t.Errorf("%s reached %d MiB", d.addr, peak/mib)
		}
		d.stop() // fails if a block has leaked
	}
}
