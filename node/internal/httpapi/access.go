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
	// A browser adds remembered credentials by itself, so this check holds even with a token.
	if err := x.CheckSite(); err != nil {
		return nil, forbidden(err)
	}
	if token, given := tokenOf(x.r); given {
		return x.Guard.Token(token)
	}
	return x.Guard.Anonymous(), nil
}

// refuse turns the verdict of a grant into the request's error, or nil. A valid token that is too
// weak gets 403, since asking for credentials again would not help. A request that is allowed
// without a token must still pass CheckHost.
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

// authorizeWith identifies the sender, asks permit about its grant, and returns that grant
// unless the request must be refused.
func (x *exchange) authorizeWith(permit func(*auth.Grant) error) (*auth.Grant, error) {
	g, err := x.identify()
	if err != nil {
		return nil, err
	}
	return g, x.refuse(g, permit(g))
}

// authorize returns why the request may not have the given access to a key, or nil.
func (x *exchange) authorize(need wire.Access, key []byte) error {
	_, err := x.authorizeWith(func(g *auth.Grant) error { return g.Permit(need, key) })
	return err
}

// authorizeNode is authorize for a page about the node itself.
func (x *exchange) authorizeNode(need wire.Access) error {
	_, err := x.authorizeWith(func(g *auth.Grant) error { return g.PermitNode(need) })
	return err
}

// tokenOf returns the bearer token, or the password of Basic authentication.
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
