// Package pump moves a value's bytes between the store's blocks and a socket. It makes no
// copy of its own, and on Linux it avoids the kernel's copy too, by splicing.
//
// A Pump (pump.go) writes to one socket, and decides how long to wait for the client. Its
// sender (sender.go) decides for each block whether to splice or to copy. The node's one
// Splicer (splicer.go) owns the pipes, and the limit on spliced memory.
//
// # Invariants
//
//   - A slow client does not keep blocks pinned. A write pins one window of the value, and
//     unpins it if the socket stays full for pinTimeout.
//   - A pipe is empty between sends, so no client can get another's bytes.
//   - Every page that has been spliced counts against the Splicer's limit until the socket has
//     delivered it. It is the store that makes sure that such a page is never written again.
//
// # Buffers and locks
//
// The caller owns the bytes that it passes in, and may reuse them after the call. Functions that
// take a list of parts may change the list, but never the bytes. sender.mu is taken before
// Splicer.mu.
package pump
