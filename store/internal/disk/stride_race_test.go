//go:build race

package disk

// stride thins out the exhaustive tests, which have one caller and so little to
// show to the race detector.
const stride = 11
