package httpapi

import (
	"net/http"
	"strings"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/wire"
)

func forbidden(err error) error { return statusError{err, http.StatusForbidden} }

// authorize returns why the request may not have the given access, or nil.
func (x *exchange) authorize(need wire.Access) (err error) {
	// A browser adds remembered credentials by itself, so a token is no excuse.
	if err := x.CheckSite(); err != nil {
		return forbidden(err)
	}
	token, given := tokenOf(x.r)
	if !given || !x.Guard.HasTokens() {
		if x.Guard.Anonymous() < need {
			return auth.Refusal(need)
		}
		if err := x.CheckHost(); err != nil {
			return forbidden(err)
		}
		return nil
	}
	access, err := x.Guard.Token(token)
	if err == nil && access < need {
		return forbidden(auth.Refusal(need))
	}
	return err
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
