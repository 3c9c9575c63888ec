// Package s3api serves S3's API as a thin front end on the coordinator. The object KEY in the
// bucket B is the cache's key B/KEY.
//
// # Invariants
//
//   - Every key that a request names passes through locate, which checks the caller's access.
//   - If a request asks for something that the node cannot do, it is refused with NotImplemented
//     before anything changes. It is never ignored: see acceptQuery and acceptHeaders.
//   - A body that fails one of its checksums changes no object. Package payload ensures that.
//
// # Where to read
//
// Start with request.serve in server.go, which authenticates a request and passes it to read.go
// or write.go. Those choose the operation, and most operations have a file of their own. A write
// takes one of two paths: a bucket without an origin keeps the object in the cache (the functions
// with Own in their names, and put.go), and a bucket with origin_writes passes the request on to
// its origin (forward.go). errors.go turns every error into S3's.
//
// A request belongs to the goroutine that serves it, and the package has no locks. Before a
// handler allocates memory whose size the client decides, it reserves that much of the budget.
// httpserver releases the reservation when the request ends.
package s3api
