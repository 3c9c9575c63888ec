package s3api

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

// read answers a GET or HEAD.
func (x *request) read() error {
	if err := x.refuseReadHeaders(); err != nil {
		return err
	}
	head := x.r.Method == http.MethodHead
	switch {
	case x.name != "" && x.query.Has("tagging") && !head:
		return x.getTagging()
	case x.name != "":
		return x.getObject()
	case x.bucket == "" && head:
		return errorf(http.StatusMethodNotAllowed, "MethodNotAllowed", "a HEAD needs a bucket")
	case x.bucket == "":
		return x.listBuckets()
	case head:
		return x.headBucket()
	case x.query.Has("location"):
		return x.getLocation()
	}
	return x.listObjects()
}

// refuseReadHeaders refuses a read that asks for decryption or for a check of the bucket's owner.
// The node can do neither, and must not appear to have done so.
func (x *request) refuseReadHeaders() error {
	for name := range x.r.Header {
		if strings.HasPrefix(name, "X-Amz-Server-Side-Encryption") || name == "X-Amz-Expected-Bucket-Owner" {
			return notImplemented("the header " + strings.ToLower(name))
		}
	}
	return nil
}

// acceptQuery refuses a request that has a query parameter other than the given ones, since that
// selects another operation or feature. Names that start with x- mean nothing to S3.
func (x *request) acceptQuery(parameters ...string) error {
	if len(x.query) == 0 {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(x.query)) {
		if !slices.Contains(parameters, name) && !strings.HasPrefix(name, "x-") {
			return notImplemented("?" + name + " in this request")
		}
	}
	return nil
}
