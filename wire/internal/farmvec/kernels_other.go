//go:build !amd64 || purego

package farmvec

func usableLanes() int { return 1 }

func hashLanes(int, *inputs, *outputs) { panic("farmvec: no vector code for this processor") }
