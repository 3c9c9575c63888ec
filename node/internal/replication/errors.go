package replication

import (
	"errors"
	"fmt"
	"time"

	"github.com/elcache/elcache/node/internal/peer"
	"github.com/elcache/elcache/wire"
)

// retryDelay spaces the tries of a request that a peer could not take.
const retryDelay = 10 * time.Millisecond

var (
	// ErrRetry tells a peer that nothing was done, and that a later try may succeed.
	ErrRetry = &wire.Error{Code: peer.CodeViewsDiffer, Message: "the nodes' views of the cluster differ"}
	// ErrStopped refuses a request to a node that has left or is stopping.
	ErrStopped = notApplied("this node has left the cluster or is stopping: use another")

	// The message starts with the words that clients of protocol 0 look for.
	errStaleIncarnation = &wire.Error{
		Code: wire.CodeUnavailable, Reason: wire.ReasonStaleIncarnation,
		Message: "stale incarnation: this node was paused or restarted since the write was sent, so send it again",
	}
	errStaleWriteID = &wire.Error{
		Code: wire.CodeUnavailable, Reason: wire.ReasonStaleWriteID,
		Message: "the key's owners cannot tell whether they have applied this write before",
	}
	errCatchingUp = notApplied("the node is catching up")
	errTimeout    = errors.New("the request timed out")

	// These two end the calls on a link. After errReset the peer may have carried the
	// request out, and after errNotSent it has not. Neither is a *wire.Error, since that
	// type means that a peer has answered.
	errReset   = errors.New("the connection to the peer broke")
	errNotSent = errors.New("the peer cannot be reached")
)

// notApplied returns the error for a write that has had no effect, and is safe to send
// again.
func notApplied(why string) error {
	return &wire.Error{Code: wire.CodeUnavailable, Reason: wire.ReasonNotApplied, Message: why}
}

// inDoubt returns the error for a write whose outcome is unknown.
func inDoubt(why error) error {
	return &wire.Error{Code: wire.CodeUnavailable, Reason: wire.ReasonInDoubt, Message: fmt.Sprintf("the write may or may not have been made: %v", why)}
}

// Unavailable returns the error for a failure to get an answer. It does not wrap err, whose
// code belongs to another request: a peer's "not found" must not pass for this one's.
func Unavailable(what string, err error) error {
	return wire.Errorf(wire.CodeUnavailable, "unavailable: %s: %v", what, err)
}

// transient reports whether a request to a peer is worth another try.
func transient(err error) bool { return !peer.Answered(err) || errors.Is(err, peer.CodeViewsDiffer) }
