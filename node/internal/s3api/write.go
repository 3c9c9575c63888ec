package s3api

import (
	"cmp"
	"net/http"

	"github.com/elcache/elcache/node/internal/coordinator"
	"github.com/elcache/elcache/store"
	"github.com/elcache/elcache/wire"
)

// write answers the requests that change something, and those about multipart uploads.
func (x *request) write() error {
	if x.name == "" {
		return x.writeBucket()
	}
	k, err := x.locateWritable(x.name)
	if err != nil {
		return err
	}
	_, copies := x.r.Header[copySourceHeader]
	switch method, inUpload := x.r.Method, x.query.Has("uploadId"); {
	case inUpload && x.query.Get("uploadId") == "": // an origin could take it for a plain put or delete
		return coordinator.ErrNoUpload
	case method == http.MethodPut && inUpload && copies:
		return x.run(x.copyPart, k, sourceHeaders|sourceRangeHeader, "uploadId", "partNumber")
	case method == http.MethodPut && inUpload:
		return x.run(x.putPart, k, bodyHeaders, "uploadId", "partNumber")
	case method == http.MethodPut && copies:
		return x.run(x.copyObject, k, sourceHeaders|directiveHeaders|objectHeaders|algorithmHeaders|conditionHeaders)
	case method == http.MethodPut:
		return x.run(x.putObject, k, bodyHeaders|objectHeaders|conditionHeaders)
	case method == http.MethodPost && inUpload:
		return x.run(x.completeUpload, k, bodyHeaders|completionHeaders|algorithmHeaders|conditionHeaders, "uploadId")
	case method == http.MethodPost && x.query.Has("uploads"):
		return x.run(x.createUpload, k, objectHeaders|algorithmHeaders, "uploads")
	case method == http.MethodGet && inUpload:
		return x.run(x.listParts, k, 0, "uploadId", "max-parts", "part-number-marker")
	case method == http.MethodDelete && inUpload:
		return x.run(x.abortUpload, k, 0, "uploadId")
	case method == http.MethodDelete:
		return x.run(x.deleteObject, k, conditionHeaders)
	}
	return cmp.Or(x.acceptQuery(), notImplemented("a plain "+x.r.Method+" to an object"))
}

// run carries out an operation, unless the request has a header or a parameter that it does not take.
func (x *request) run(operation func(store.Key) error, k store.Key, headers headerGroups, parameters ...string) error {
	if err := cmp.Or(x.acceptQuery(parameters...), x.acceptHeaders(headers)); err != nil {
		return err
	}
	return operation(k)
}

// locateWritable is locate for an object of the request's bucket that is to be written.
func (x *request) locateWritable(name string) (store.Key, error) {
	k, err := x.locate(x.bucket, name, wire.AccessWrite)
	if err == nil && x.Coordinator.HasOrigin(k.Pool()) && !x.forwards(k) {
		err = errorf(http.StatusForbidden, "AccessDenied", "the pool %q is read through from an origin, and origin_writes is not set", k.Pool().Prefix())
	}
	return k, err
}

func (x *request) writeBucket() error {
	if x.bucket == "" {
		return errorf(http.StatusMethodNotAllowed, "MethodNotAllowed", "a %s needs a bucket", x.r.Method)
	}
	if err := x.openBucket(x.bucket, "", wire.AccessWrite); err != nil {
		return err
	}
	switch {
	case x.r.Method == http.MethodPost && x.query.Has("delete"):
		return x.deleteObjects()
	case x.r.Method == http.MethodPut:
		return x.createBucket()
	}
	return cmp.Or(x.acceptQuery(), notImplemented("a plain "+x.r.Method+" to a bucket"))
}

// createBucket has nothing to do, since buckets come from the settings. Tools call it before an upload.
func (x *request) createBucket() error {
	if err := cmp.Or(x.acceptQuery(), x.acceptHeaders(bodyHeaders)); err != nil {
		return err
	}
	if x.r.ContentLength != 0 {
		err := x.readXML(x.r.Header, 0, "CreateBucketConfiguration", func(e *element) error {
			if e.name != "LocationConstraint" {
				return notImplemented("a bucket's " + e.name)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	x.Set("Location", "/"+x.bucket)
	x.w.WriteHeader(http.StatusOK)
	return nil
}
