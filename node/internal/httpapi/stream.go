package httpapi

import (
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/node/internal/httpserver"
	"github.com/elcache/elcache/node/internal/metaheader"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// takesStream reports whether the request can be answered without the value's size and
// version. HTTP/1.0 has no chunks, so a reply that broke off would look complete.
func (x *exchange) takesStream() bool {
	for _, name := range [...]string{"Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"} {
		if len(x.r.Header[name]) > 0 {
			return false
		}
	}
	return x.r.Method == http.MethodGet && x.r.ProtoAtLeast(1, 1)
}

// sendStream answers with an object of unknown length. If that fails the connection is
// broken off, without the last chunk.
func (x *exchange) sendStream(pool *store.Pool, s *coordinator.Stream) error {
	defer s.Close()
	var m wire.Metadata
	if err := metaheader.ParseStored(&m, s.Metadata); err != nil {
		return err
	}
	x.ChargeMetadata(len(m.User), len(s.Metadata))
	x.Set("X-ElCache-Tier", wire.TierOrigin.String())
	x.Set("Content-Type", httpserver.ContentType(&wire.Descriptor{ContentType: s.ContentType}))
	x.Sandbox()
	m.Modified = time.Time{} // the date is not known until the value has a version
	x.describeFreshness(&m, 0)
	metaheader.Write(x.w.Header(), &m, metaheader.UserPrefix)
	for buf := make([]byte, wire.BlockSize); ; {
		n, err := s.Read(buf)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			x.Requests.Sent(pool.Index(), int64(n))
			_, err = x.w.Write(buf[:n])
		}
		if err == nil {
			err = http.NewResponseController(x.w).Flush()
		}
		if err != nil {
			x.Abort(err)
		}
	}
}
