// Package origin reads objects from the HTTP server, S3 bucket or model hub behind a pool. It can
// also list a bucket and write to it. It caches nothing: the coordinator decides what to fetch.
//
// # Invariants
//
//   - A caller gets exactly the bytes of the version and range that it asked for, or an error.
//     Every reply's validator, range and length are checked, because origins ignore conditions.
//   - No name can leave the origin's path, and the origin's credentials go to no other server.
//     No error or log line shows them.
//   - A write that may have taken effect is never sent again.
//
// Besides the errors of this package, a call may return wire.CodeNotFound, wire.CodeBadRequest
// for a name that could leave the origin's path, or its context's error.
//
// # Terms
//
// A name is a key without its pool's prefix. A validator is what identifies a version of an
// object: its ETag or its date. A call is one operation, which may take several HTTP requests
// because of redirects and retries. A slot is the permission to have one request in flight.
//
// # Where to read
//
// Start with open.go and body.go, which read an object, and stat.go, which describes one. They
// all work through call.go (retries), slots.go (the queue) and request.go (one HTTP request).
// object.go chooses the validator, and address.go turns a name into a URL. The s3 files add
// signing, listing and writing, and hub.go adds a model hub's documents.
//
// # Concurrency
//
// An Origin is safe for concurrent use. A Body belongs to one goroutine at a time. The mutexes of
// slots, redirects and state are never held together, or during I/O. A caller's priority function
// runs under the mutex of slots, so it must not block or call this package.
package origin
