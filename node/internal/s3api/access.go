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
	claim, err := signature.Read(x.r, x.query, hosted, x.Start)
	if claim == nil {
		x.unverified = err
		return
	}
	var verified bool
	x.grant, verified = x.Guard.Match(func(secret string) bool { return claim.SignedBy(&x.keys, secret) })
	if verified {
		x.seed = claim.Seed()
	} else {
		x.unverified = signature.ErrMismatch
	}
}

// denied returns the answer to a request that its grant has refused with err.
func (x *request) denied(err error) error {
	if x.unverified != nil && errors.Is(err, wire.CodeUnauthorized) {
		return x.unverified
	}
	return err
}

// checkBrowser applies the guards against web pages. trusted is as for hostedBucket.
func (x *request) checkBrowser(trusted bool) error {
	if err := x.CheckSite(); err != nil || trusted || x.grant.Identified() {
		return err
	}
	return x.CheckHost()
}
