package httpserver

import (
	"cmp"
	"io"
	"net/http"

	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// ContentType returns the header for a value's bytes.
func ContentType(d *wire.Descriptor) string {
	return cmp.Or(string(d.ContentType), "application/octet-stream")
}

// SendRange sends the rest of src's range. If that fails the connection is broken
// off, so that a short body cannot pass for a whole one.
func (x *Exchange) SendRange(pool *store.Pool, src *store.Reader) {
	// Counted in steps, a long download shows as a rate, and a dropped one as its part.
	for x.Request.Method != http.MethodHead && src.Remaining().Length > 0 {
		step := int64(min(src.Remaining().Length, wire.ChunkSize))
		x.conn.s.Requests.Sent(pool.Index(), step)
		if err := x.copyRange(src, step); err != nil {
			x.Abort(err)
		}
	}
}

func (x *Exchange) copyRange(src *store.Reader, length int64) error {
	if x.conn.s.TLS != nil {
		_, err := io.CopyN(x.Response, src.Stream(x.conn.ctx), length)
		return err
	}
	x.conn.corked = true
	err := http.NewResponseController(x.Response).Flush()
	x.conn.corked = false
	if err != nil {
		return err
	}
	n, err := x.conn.sendValue(x.conn.ctx, src, length)
	if err == nil {
		_, err = io.Copy(x.Response, sentBody(n))
	}
	return err
}
