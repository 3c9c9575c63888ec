//go:build race

package store

// stride thins out the long tests, which the race detector slows tenfold.
const stride = 3
