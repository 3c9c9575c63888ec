package origin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/logging"
)

// DefaultTTL is how long an object from a bucket or a model hub is served before it is revalidated,
// if its pool sets no TTL. An object from a plain HTTP origin has no such default.
const DefaultTTL = time.Minute

// S3Options holds the settings of an s3:// origin. What is empty is taken from AWS's
// environment variables and files.
type S3Options struct {
	// Endpoint is the URL of a store other than AWS, which is addressed in path style.
	Endpoint string
	// Region is a first guess. If the store names another region, that one is used.
	Region               string
	AccessKey, SecretKey string
}

const (
	payloadHashHeader = "X-Amz-Content-Sha256"
	emptyPayload      = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855" // the SHA-256 of no bytes
	// maxCorrections allows for one each of the region, the clock and the credentials.
	maxCorrections = 3
)

// bucket signs an origin's requests. It keeps the region and the clock skew that it has learned
// from the store's errors.
type bucket struct {
	origin   *Origin
	endpoint *url.URL // nil for AWS
	keys     keyring
	region   atomic.Pointer[string]
	skew     atomic.Int64 // how far the store's clock is ahead, as a time.Duration
	accepted atomic.Bool  // the last request's signature was not refused
	// uploads and commands are the slots for writes with a body and without one. A write lasts as
	// long as its client takes, so writes must not use up the slots of reads.
	uploads, commands chan struct{}
}

// configureS3 makes o a bucket.
func (o *Origin) configureS3(opts S3Options) error {
	log := logging.LoggerFunc(func(_ logging.Classification, format string, args ...any) {
		o.log.Warn("AWS's credential chain reports a problem", "origin", o.String(), "problem", fmt.Sprintf(format, args...))
	})
	writes := writesPerRead * o.Concurrency()
	b := &bucket{origin: o, uploads: make(chan struct{}, writes), commands: make(chan struct{}, writes)}
	b.keys.lifetime = o.lifetime
	b.keys.load = func(ctx context.Context) (aws.Config, error) { return loadAWSConfig(ctx, opts.Region, log) }
	cfg, err := b.keys.load(o.lifetime)
	if err != nil {
		return fmt.Errorf("reading AWS's settings: %w", err)
	}
	if err := CheckRegion(cfg.Region); err != nil {
		return fmt.Errorf("%.80q %w", cfg.Region, err)
	}
	b.region.Store(&cfg.Region)
	endpoint := cmp.Or(opts.Endpoint, endpointIn(o.lifetime, cfg))
	if endpoint != "" {
		b.endpoint, err = parseEndpoint(endpoint)
		if err != nil {
			return fmt.Errorf("the endpoint %w", err)
		}
	}
	o.bucket = b
	o.SetKeys(opts.AccessKey, opts.SecretKey)
	o.transport.ExpectContinueTimeout, o.transport.DialContext = time.Second, lateWriteError(o.transport.DialContext)
	return nil
}

// endpointIn returns the endpoint that AWS's own tools would use for S3, or "" for AWS.
func endpointIn(ctx context.Context, cfg aws.Config) string {
	for _, source := range cfg.ConfigSources {
		services, ok := source.(interface {
			GetServiceBaseEndpoint(ctx context.Context, service string) (string, bool, error)
		})
		if !ok {
			continue
		}
		endpoint, found, err := services.GetServiceBaseEndpoint(ctx, "S3")
		if found && err == nil {
			return endpoint
		}
	}
	return aws.ToString(cfg.BaseEndpoint)
}

// exchange makes one request for a read. A bucket's failure comes back as a *failure.
func (o *Origin) exchange(req *http.Request) (*http.Response, error) {
	if req.URL.Scheme != schemeS3 {
		return o.transport.RoundTrip(req)
	}
	resp, refusal, err := o.bucket.send(req)
	if refusal == nil || refusal.isAboutObject(req.Method) {
		return resp, err
	}
	return nil, refusal.asFailure(resp)
}

// signature is what a request was signed with.
type signature struct {
	credentials aws.Credentials
	keys        *keys
	region      string
	skew        time.Duration
}

// send signs a request for s3://bucket/key and makes it. A reply with a status of 300 or more
// comes with its refusal, and its body is in memory. If the store refuses the region, the
// time or the credentials, send corrects them, and repeats a request that has no body.
// Where that does not help, it returns a *failure.
func (b *bucket) send(req *http.Request) (*http.Response, *Refusal, error) {
	for corrections := 0; ; corrections++ {
		signed, s, err := b.sign(req)
		if err != nil {
			return nil, nil, err
		}
		resp, err := b.origin.transport.RoundTrip(signed)
		if err != nil {
			return nil, nil, err
		}
		if resp.StatusCode < http.StatusMultipleChoices {
			b.accepted.Store(true)
			return resp, nil, nil
		}
		refusal := readRefusal(resp)
		problem, corrected := b.diagnose(req.Context(), s, resp, refusal)
		b.accepted.Store(problem == "")
		if problem == "" {
			return resp, refusal, nil
		}
		if !corrected || req.Body != nil || corrections == maxCorrections {
			return nil, nil, failed("%s: %v", problem, refusal)
		}
		b.origin.requests.Add(1)
		b.origin.retries.Add(1)
	}
}

// sign returns a copy of req with the store's address and a signature.
func (b *bucket) sign(req *http.Request) (*http.Request, signature, error) {
	ctx := req.Context()
	credentials, keys, err := b.keys.get(ctx)
	if err != nil {
		return nil, signature{}, transient(ErrFailed, "AWS's credential chain gave no credentials for it: "+err.Error())
	}
	s := signature{credentials, keys, *b.region.Load(), time.Duration(b.skew.Load())}
	signed := req.Clone(ctx)
	signed.URL = b.address(req.URL, s.region)
	if !credentials.HasKeys() {
		return signed, s, nil
	}
	payload := cmp.Or(signed.Header.Get(payloadHashHeader), emptyPayload)
	signed.Header.Set(payloadHashHeader, payload)
	// The SDK's signer caches its signing key by the access key ID alone, and would miss a new
	// secret. So each request gets a new signer.
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	err = signer.SignHTTP(ctx, credentials, signed, payload, "s3", s.region, time.Now().Add(s.skew))
	return signed, s, err
}

// diagnose says what is wrong with the signature that a reply refuses, or "" if the reply
// is about something else. It reports whether the next signature will differ.
func (b *bucket) diagnose(ctx context.Context, s signature, resp *http.Response, r *Refusal) (problem string, corrected bool) {
	o := b.origin
	storeTime, dateErr := http.ParseTime(resp.Header.Get("Date"))
	switch region := cmp.Or(r.Region, resp.Header.Get("X-Amz-Bucket-Region")); {
	case r.isAboutRegion() && region != s.region && regionName.MatchString(region):
		if *b.region.Swap(&region) != region {
			o.log.Warn("an origin's bucket is in another region, which is used from now on", "origin", o.String(), "tried", s.region, "region", region)
		}
		return fmt.Sprintf("the bucket is in the region %s, not in %s", region, s.region), true
	case r.Code == "AuthorizationHeaderMalformed" || r.Code == "PermanentRedirect":
		return fmt.Sprintf("it does not accept the region %s, so check origin_region", s.region), false
	case r.Code == "RequestTimeTooSkewed" && dateErr != nil:
		return "its clock and this node's differ", false
	case r.Code == "RequestTimeTooSkewed":
		skew := time.Until(storeTime).Round(time.Second)
		if (time.Duration(b.skew.Swap(int64(skew))) - skew).Abs() > time.Minute {
			o.log.Warn("an origin's clock differs from this node's, so requests are signed by the origin's", "origin", o.String(), "ahead", skew)
		}
		return fmt.Sprintf("its clock and this node's differ by %v", skew.Abs()), (skew - s.skew).Abs() > time.Minute
	case s.keys.missing != nil && r.Status == http.StatusForbidden && r.Code != "":
		problem = fmt.Sprintf("the node has no credentials for it, so set origin_access_key or give some to AWS's chain (%v)", s.keys.missing)
	case r.isAboutKeys():
		problem = "it refuses the node's credentials, which are from " + cmp.Or(s.credentials.Source, "origin_access_key and origin_secret_key")
	default:
		return "", false
	}
	return problem, b.keys.renew(ctx, s.keys, s.credentials)
}
