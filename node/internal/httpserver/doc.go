// Package httpserver runs HTTP/1.1 for the two front ends that speak it: httpapi and s3api.
// A front end implements Frontend, and gets each request as an Exchange.
//
// Read server.go and exchange.go first, then conn.go.
//
// # Invariants
//
//   - Every connection and every header is charged to the memory budget.
//   - A client that stalls is cut off, and one that is only slow is not.
//   - A body that breaks off never looks complete: the connection is closed instead.
//   - Health checks are answered even when there is no room for another connection.
//
// # Who has a connection
//
// One of three parts serves a connection at any time:
//
//   - net/http has it by default.
//   - A directConn (direct.go) takes it over while it sends only plain reads: GETs and HEADs
//     without a body or TLS. That path has its own parser and response writer, which fuzz
//     tests compare with those of net/http, and calls the same front end.
//   - A new connection for which there is no room is screened (screen.go): the server reads
//     just enough to tell whether it is a health check. Any other then waits or is refused.
//
// # Buffers and locks
//
// An Exchange, its request and both headers are reused once Frontend.Serve has returned, so a
// front end must not keep them. Strings taken from them stay valid. A value's bytes go from the
// store's blocks to the socket, past net/http, unless the connection has TLS.
//
// No mutex of this package is held while waiting for a client, or while taking another of them.
package httpserver
