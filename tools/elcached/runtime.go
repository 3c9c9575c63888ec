package main

import (
	"os"
	"runtime"
	"runtime/debug"

	"github.com/elcache/elcache/node"
)

// tuneRuntime sets what only the owner of the process may. Go's own variables win.
func tuneRuntime(cfg *node.Config) {
	if !cfg.Node.Pprof {
		runtime.MemProfileRate = 0 // its table takes over a megabyte
	}
	// Values are outside the Go heap. It gets the part of the memory bound that
	// the cache, its bytes in flight and the program's code leave. Connections are
	// held well below that, so the limit only decides how much garbage may wait.
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(33<<20 + cfg.Memory.Size/100*7)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(300)
	}
}
