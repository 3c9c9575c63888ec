package main

import (
	"os"
	"runtime"
	"runtime/debug"

	"github.com/elcache/elcache/node"
)

// tuneRuntime tunes the Go runtime, which package node must not do, since it may be embedded
// in another program. GOMEMLIMIT and GOGC in the environment take precedence.
func tuneRuntime(cfg *node.Config) {
	if !cfg.Node.Pprof {
		runtime.MemProfileRate = 0 // its table takes over a megabyte
	}
	// Values are outside the Go heap. The heap gets what is left of the memory bound after
	// the cache, its bytes in flight and the program's code. The node keeps its connections'
	// memory well below that, so the limit only decides how much garbage may wait.
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(33<<20 + cfg.Memory.Size/100*7)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(300)
	}
}
