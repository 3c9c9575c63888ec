package node

import (
	"cmp"
	"runtime/debug"
	"slices"
)

// version returns the version that the node reports: the one that it is given, else this
// module's in the program that embeds it.
func (c *Config) version() string {
	var module string
	if info, ok := debug.ReadBuildInfo(); ok {
		if i := slices.IndexFunc(info.Deps, func(m *debug.Module) bool { return m.Path == "github.com/elcache/elcache" }); i >= 0 {
			module = info.Deps[i].Version
		}
	}
	return cmp.Or(c.Version, module, "devel")
}
