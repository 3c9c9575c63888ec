package s3api

import (
	"cmp"
	"net/http"

	"github.com/elcache/elcache/wire"
)

// region is where every bucket is said to be. A signature for any other is as good.
const region = "us-east-1"

func (x *request) headBucket() error {
	if err := cmp.Or(x.openBucket(x.bucket, "", wire.AccessRead), x.accept()); err != nil {
		return err
	}
	x.Set("x-amz-bucket-region", region)
	x.w.WriteHeader(http.StatusOK)
	return nil
}

func (x *request) getLocation() error {
	if err := cmp.Or(x.openBucket(x.bucket, "", wire.AccessRead), x.accept("location")); err != nil {
		return err
	}
	x.writeXML("LocationConstraint", "") // which is how S3 spells this region
	return nil
}
