package disk

import (
	"strings"
	"testing"

	"github.com/elcache/elcache/wire"
)

func TestRaisingTheFormatSurvivesACrashAtEveryStep(t *testing.T) {
	for step, finished := 1, false; !finished; step++ {
		for seed := range uint64(8) {
			r := newRig(t, 2*mib)
			r.opts.Cluster = strings.Repeat("c", 600) // so that the marker spans two sectors
			r.open()
			r.must(r.record("plain", wire.Descriptor{Version: 1}))
			r.reopen()
			s := r.space("")
			if s.TakesMetadata() {
				t.Fatal("the directory left format 1 without need")
			}
			r.fs.KillAt(step)
			finished = s.Reserve(r.ctx, 100) == nil && s.TakesMetadata()
			if seed == 0 {
				r.kill()
			} else {
				r.cutPower(seed)
			}
			s = r.open().space("")
			if _, kept := s.Locate(hashOf("plain")); !kept || (finished && !s.TakesMetadata()) {
				t.Fatalf("step %d, seed %d: the record is kept: %v; the format is raised: %v", step, seed, kept, s.TakesMetadata())
			}
			r.end()
		}
		if step > 20 {
			t.Fatal("the format is never raised")
		}
	}
}
