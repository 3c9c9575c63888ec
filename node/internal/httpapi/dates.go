package httpapi

import (
	"errors"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// ifUnmodified calls write unless the request's If-Unmodified-Since fails. write must apply the
// conditions in c. The coordinator knows no dates, so ifUnmodified checks the date of the current
// version, and then makes the write conditional on that version. No other write can come in
// between.
func (x *exchange) ifUnmodified(k store.Key, c *wire.Extras, write func() error) error {
	fields := x.r.Header["If-Unmodified-Since"]
	if _, ok := httpserver.OneDate(fields); !ok || len(c.IfMatch) > 0 {
		return write()
	}
	given := wire.Extras{IfNoneMatch: c.IfNoneMatch}
	defer func() { c.IfMatch, c.IfNoneMatch = nil, given.IfNoneMatch }()
	const tries = 8 // a retry means that another write came first, and is checked against the date in its turn
	for range tries {
		version, at, err := x.current(k)
		if err != nil {
			return err
		}
		if changed, ok := at.Since(fields); (ok && changed) || !given.Allows(version) {
			return coordinator.ErrCondition
		}
		if version == 0 {
			c.IfMatch, c.IfNoneMatch = nil, []uint64{wire.AnyVersion}
		} else {
			c.IfMatch, c.IfNoneMatch = []uint64{version}, nil
		}
		if err := write(); !coordinator.FailedCondition(err) {
			return err
		}
	}
	return wire.Errorf(wire.CodeConflict, "the value keeps changing, so If-Unmodified-Since cannot be checked")
}

// current returns the version of the value that a write would replace, or 0.
func (x *exchange) current(k store.Key) (version uint64, at httpserver.Modified, err error) {
	d, err := x.Coordinator.Current(x.Context(), k)
	if errors.Is(err, wire.CodeNotFound) {
		return 0, at, nil
	}
	if err != nil {
		return 0, at, err
	}
	var m wire.Metadata
	err = m.Parse(d.Metadata)
	return d.Version, httpserver.Modified{At: m.LastModified(d.Version)}, err
}
