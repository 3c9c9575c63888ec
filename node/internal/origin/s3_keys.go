package origin

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/smithy-go/logging"
	"golang.org/x/sync/singleflight"
)

const (
	// chainInterval is the least time between two searches of AWS's credential chain.
	chainInterval = time.Second
	// chainTimeout bounds a search, which may ask a token service or run a program.
	chainTimeout = time.Minute
)

// keyring holds the credentials for a bucket: fixed ones, or those of AWS's chain. The SDK
// renews those that say when they expire. Others, such as a file's, are looked for again
// when the origin refuses them.
type keyring struct {
	lifetime context.Context // ends with the origin
	load     func(context.Context) (aws.Config, error)
	current  atomic.Pointer[keys]
	search   singleflight.Group
}

// keys is one source of credentials. With neither fixed ones nor a provider, requests go
// unsigned, which a public bucket accepts.
type keys struct {
	fixed    aws.Credentials
	provider aws.CredentialsProvider
	missing  error     // why the chain has given no provider
	searched time.Time // zero until the chain has been searched
}

// loadAWSConfig reads AWS's environment variables and files.
func loadAWSConfig(ctx context.Context, region string, log logging.Logger) (aws.Config, error) {
	return config.LoadDefaultConfig(ctx, config.WithRegion(region), config.WithDefaultRegion("us-east-1"), config.WithLogger(log))
}

// SetKeys replaces the credentials of an origin that IsS3. Without an access key, the next
// request searches AWS's chain.
func (o *Origin) SetKeys(access, secret string) {
	o.bucket.keys.current.Store(&keys{fixed: aws.Credentials{AccessKeyID: access, SecretAccessKey: secret}})
}

// get returns credentials, which are empty if there are none, and their source.
func (r *keyring) get(ctx context.Context) (aws.Credentials, *keys, error) {
	k := r.current.Load()
	for !k.fixed.HasKeys() && k.searched.IsZero() {
		if err := r.replace(ctx, k); err != nil {
			return aws.Credentials{}, nil, err
		}
		k = r.current.Load()
	}
	if k.provider == nil {
		return k.fixed, k, nil
	}
	credentials, err := k.provider.Retrieve(ctx)
	return credentials, k, err
}

// renew is called when the store has refused credentials that came from k. It searches the chain
// again if it may, and reports whether there are different credentials now.
func (r *keyring) renew(ctx context.Context, k *keys, refused aws.Credentials) bool {
	if !k.fixed.HasKeys() && time.Since(k.searched) >= chainInterval && r.replace(ctx, k) != nil {
		return false
	}
	next, _, err := r.get(ctx)
	return err == nil && next.HasKeys() &&
		(next.AccessKeyID != refused.AccessKeyID || next.SecretAccessKey != refused.SecretAccessKey || next.SessionToken != refused.SessionToken)
}

// replace searches the chain, unless old has been replaced. The search outlives ctx, so that
// a slow one still serves later requests.
func (r *keyring) replace(ctx context.Context, old *keys) error {
	done := r.search.DoChan("", func() (any, error) {
		if r.current.Load() == old {
			r.current.CompareAndSwap(old, r.searchChain())
		}
		return struct{}{}, nil
	})
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (r *keyring) searchChain() *keys {
	ctx, cancel := context.WithTimeout(r.lifetime, chainTimeout)
	defer cancel()
	cfg, err := r.load(ctx)
	if err == nil {
		_, err = cfg.Credentials.Retrieve(ctx)
	}
	if err != nil {
		return &keys{missing: err, searched: time.Now()}
	}
	return &keys{provider: cfg.Credentials, searched: time.Now()}
}
