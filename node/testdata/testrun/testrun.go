// Package testrun reads the environment variables that choose how long the tests of nodes
// run, and with which seed. It is not under internal because the end-to-end tests use it too.
package testrun

import (
	"math/rand/v2"
	"os"
	"strconv"
)

// Long reports whether ELCACHE_LONG asks for the tests in their long forms.
func Long() bool { return os.Getenv("ELCACHE_LONG") != "" }

// GivenSeed returns ELCACHE_SEED, and reports whether it is set to a number.
func GivenSeed() (uint64, bool) {
	seed, err := strconv.ParseUint(os.Getenv("ELCACHE_SEED"), 10, 64)
	return seed, err == nil
}

// Seed returns ELCACHE_SEED if that is set, a new seed in a long run, and otherwise 1.
func Seed() uint64 {
	if seed, ok := GivenSeed(); ok {
		return seed
	}
	if Long() {
		return rand.Uint64()
	}
	return 1
}
