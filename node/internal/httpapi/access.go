package httpapi

import (
	"errors"
	"net/http"
	"strings"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/wire"
)

func forbidden(err error) error { return statusError{err, http.StatusForbidden} }

// identify returns what the request's sender may do.
func (x *exchange) identify() (*auth.Grant, error) {
	// A browser adds remembered credentials by itself, so a token is no excuse.
	if err := x.CheckSite(); err != nil {
		return nil, forbidden(err)
	}
	if token, given := tokenOf(x.r); given {
		return x.Guard.Token(token)
	}
	return x.Guard.Anonymous(), nil
}

// refuse returns why the request must not go on, or nil, given the verdict of its grant.
func (x *exchange) refuse(g *auth.Grant, verdict error) error {
	switch {
	case g.Identified() && errors.Is(verdict, wire.CodeUnauthorized):
		return forbidden(verdict)
	case g.Identified() || verdict != nil:
		return verdict
	}
	if err := x.CheckHost(); err != nil {
		return forbidden(err)
	}
	return nil
}

// authorize returns why the request may not have the given access to a key, or nil.
func (x *exchange) authorize(need wire.Access, key []byte) error {
	g, err := x.identify()
	if err != nil {
		return err
	}
	return x.refuse(g, g.Permit(need, key))
}

// authorizeNode is authorize for a page about the node itself.
func (x *exchange) authorizeNode(need wire.Access) error {
	g, err := x.identify()
	if err != nil {
		return err
	}
	return x.refuse(g, g.PermitNode(need))
}

func tokenOf(r *http.Request) (token string, given bool) {
	value := r.Header["Authorization"]
	if len(value) == 0 {
		return "", false
	}
	if scheme, rest, _ := strings.Cut(value[0], " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(rest), true
	}
	_, password, _ := r.BasicAuth()
	return password, true
}
