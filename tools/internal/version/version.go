// Package version tells the commands which build they are.
package version

import "runtime/debug"

// release is set only by the linker:
//
//	-ldflags "-X github.com/elcache/elcache/tools/internal/version.release=v1.0.0"
var release string

// String returns the release given to the linker, else the module version that
// the go command derived from the repository, else "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
