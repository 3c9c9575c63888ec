//go:build !linux

package uring

import "errors"

// Ring exists only on Linux.
type Ring struct{}

// New fails.
func New() (*Ring, error) { return nil, errors.New("only Linux has io_uring") }

// ReadV returns ErrNotRead.
func (*Ring) ReadV(int, [][]byte, int64) (int, error) { return 0, ErrNotRead }

// Close does nothing.
func (*Ring) Close() {}
