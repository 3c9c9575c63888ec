package httpapi

import (
	"encoding/json"
	"net/http"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/node/internal/telemetry"
	"github.com/elcache/elcache/wire"
)

// serveActivity answers /top and /history. Unlike the other pages, /top is for a pool's token too.
func (x *exchange) serveActivity(path string) error {
	if x.r.Method != http.MethodGet && x.r.Method != http.MethodHead {
		return x.notAllowed("GET, HEAD")
	}
	g, err := x.authorizeWith(func(g *auth.Grant) error {
		if path == "/top" {
			return g.PermitAny(wire.AccessRead, nil)
		}
		return g.PermitNode(wire.AccessRead)
	})
	if err != nil {
		return err
	}
	if err := x.Reservation.Await(x.Context(), telemetry.TopFootprint); err != nil {
		return err
	}
	x.Set("Cache-Control", "no-store")
	if path == "/history" {
		x.Set("Content-Type", "application/x-ndjson")
		x.Reporter.WriteHistory(x.w)
		return nil
	}
	x.Set("Content-Type", "application/json")
	_ = json.NewEncoder(x.w).Encode(x.Reporter.Top(g)) // the client is gone, and net/http closes the connection
	return nil
}
