package s3api

import (
	"errors"

	"github.com/elcache/elcache/node/internal/s3api/signature"
	"github.com/elcache/elcache/wire"
)

// authenticate finds what the caller may do. A bad signature leaves the caller anonymous,
// and matters only if that is not enough: clients sign even where no token is needed.
func (x *request) authenticate(hosted string) {
	x.grant = x.Guard.Anonymous()
	signed, err := signature.Read(x.r, x.query, hosted, x.Start)
	if signed == nil {
		x.unverified = err
		return
	}
	var verified bool
	x.grant, verified = x.Guard.Match(func(secret string) bool { return signed.SignedBy(&x.keys, secret) })
	if verified {
		x.seed = signed.Seed()
	} else {
		x.unverified = signature.ErrMismatch
	}
}

// denied returns the error for a request that its grant has refused with err. If the request had a
// bad signature, that is the more useful error.
func (x *request) denied(err error) error {
	if x.unverified != nil && errors.Is(err, wire.CodeUnauthorized) {
		return x.unverified
	}
	return err
}

// checkBrowser refuses the requests that a foreign web page may have sent: cross-site writes, and
// anonymous requests under an unknown host name (DNS rebinding). trusted says that the host is one
// of the node's own names.
func (x *request) checkBrowser(trusted bool) error {
	if err := x.CheckSite(); err != nil || trusted || x.grant.Identified() {
		return err
	}
	return x.CheckHost()
}
