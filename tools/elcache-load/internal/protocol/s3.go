package protocol

import (
	"cmp"
	"context"
	"fmt"
	"io"
	nethttp "net/http"
	"net/url"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"
)

const (
	unsignedPayload = "UNSIGNED-PAYLOAD"
	// A connection keeps up to maxSigned signatures, for signatureLife, which is well within
	// the 15 minutes that a server allows.
	maxSigned     = 4096
	signatureLife = 5 * time.Minute
)

// s3 makes path-style requests with Signature Version 4, so a key's first segment is its
// bucket. It reuses a signature for the same method and key, as the SDK's signer costs more
// than a server's answer. The server checks each all the same.
type s3 struct {
	http   // reads the replies
	signer *v4.Signer
	secret string
	signed map[string]string // from the method and key to the request's line and headers
	since  time.Time
}

func (d *s3) greet(_ io.ReadWriter, token string) error {
	d.secret = cmp.Or(token, "none")
	d.signer = v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	return nil
}

func (d *s3) request(s *Session, c *Call) {
	method := nethttp.MethodGet
	if c.Put {
		method = nethttp.MethodPut
	}
	if len(d.signed) >= maxSigned || time.Since(d.since) > signatureLife {
		d.signed, d.since = map[string]string{}, time.Now()
	}
	var room [128]byte
	name := s.plan.AppendKey(append(room[:0], method...), c.Key)
	start, found := d.signed[string(name)]
	if !found {
		start = d.sign(method, string(name[len(method):]))
		d.signed[string(name)] = start
	}
	finishRequest(s, c, append(s.own, start...))
}

func (d *s3) sign(method, key string) string {
	path := "/" + httpbinding.EscapePath(key, false)
	r := &nethttp.Request{
		Method: method, URL: &url.URL{Host: d.host, Path: "/" + key, RawPath: path}, Header: nethttp.Header{"X-Amz-Content-Sha256": {unsignedPayload}},
	}
	keys := aws.Credentials{AccessKeyID: "elcache-load", SecretAccessKey: d.secret}
	_ = d.signer.SignHTTP(context.Background(), keys, r, unsignedPayload, "s3", "us-east-1", time.Now()) // the server would refuse an unsigned request
	return fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\nX-Amz-Content-Sha256: %s\r\nX-Amz-Date: %s\r\nAuthorization: %s\r\n",
		method, path, d.host, unsignedPayload, r.Header.Get("X-Amz-Date"), r.Header.Get("Authorization"))
}
