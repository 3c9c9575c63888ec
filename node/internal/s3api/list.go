package s3api

func (x *request) listObjects() error { return notImplemented("listing") }
func (x *request) listBuckets() error { return notImplemented("listing") }
