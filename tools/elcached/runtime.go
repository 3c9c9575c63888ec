package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/elcache/elcache/node"
)

// tuneRuntime sets what only the owner of the process may. Go's own variables win.
func tuneRuntime(cfg *node.Config) {
	if os.Getenv("GOGC") == "" {
		paceCollector(uint64(5<<20 + cfg.Memory.Size/80))
	}
}

// paceCollector lets garbage grow by about headroom bytes between collections.
// Values are outside the Go heap, so it is tiny at rest and large only under
// a crowd of connections. Go's default, a share of the live heap, would collect
// too often in the one case and break the memory bound in the other. A memory
// limit would make the collector spin once the crowd reached it.
func paceCollector(headroom uint64) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(live)
	// The runtime scales its smallest heap, 4 MiB, by the percentage too.
	base := max(live[0].Value.Uint64()+live[1].Value.Uint64(), 4<<20)
	debug.SetGCPercent(int(max(100*headroom/base, 10)))
	runtime.AddCleanup(new([32]byte), paceCollector, headroom) // after the next collection
}
