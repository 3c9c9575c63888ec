// Package e2e holds the tests that run the built programs as real processes.
//
// go test runs each at a size that takes seconds. With ELCACHE_LONG=1 they run at
// full size, and the soak test runs too.
package e2e
