package httpapi

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/elcache/elcache/node/internal/auth"
	"github.com/elcache/elcache/wire"
)

func forbidden(err error) error { return statusError{err, http.StatusForbidden} }

// authorize returns why the request may not have the given access, or nil.
func (x *exchange) authorize(need wire.Access) (err error) {
	// A browser adds remembered credentials by itself, so a token is no excuse.
	if x.origins.Check(x.r) != nil {
		return forbidden(wire.Errorf(wire.CodeUnauthorized, "a page of another site may not write to this node"))
	}
	token, given := tokenOf(x.r)
	if !given || !x.Guard.HasTokens() {
		if x.Guard.Anonymous() < need {
			return auth.Refusal(need)
		}
		return x.checkHost()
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

// checkHost keeps a web page from reaching a local node by pointing a name of its
// own at the loopback address.
func (x *exchange) checkHost() error {
	if !x.loopback {
		return nil
	}
	host, _, err := net.SplitHostPort(x.r.Host)
	if err != nil {
		host = strings.Trim(x.r.Host, "[]")
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return nil
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	// A name with no dot cannot be registered by a stranger.
	if !strings.Contains(host, ".") || strings.HasSuffix(host, ".localhost") || slices.ContainsFunc(x.Hosts, func(h string) bool { return strings.EqualFold(h, host) }) {
		return nil
	}
	return forbidden(wire.Errorf(wire.CodeUnauthorized, "this node does not answer to the host %q: add it to auth.hosts", host))
}
