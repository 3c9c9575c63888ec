//go:build !race

package disk

// stride is 1 where the exhaustive tests try every step.
const stride = 1
