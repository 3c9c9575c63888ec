package s3api

// write answers the requests that change something, and those about multipart uploads.
func (x *request) write() error { return notImplemented("writing") }
